"""How the processes of a distributed run part."""

import gc

from torch import distributed


def leave_process_group() -> None:
    """End the group's threads while Python still runs. Lightning does so for NCCL alone.

    A thread of gloo frees the tensors of a collective after the caller has gone on, and takes the GIL for
    that. If Python has begun to shut down by then, it ends the thread, and C++ aborts the process.
    """
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
        gc.collect()  # the threads end with the last reference to the group, which DDP holds in a cycle
