"""The tuning of memory and threads for training on a CPU."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import torch

Job = TypeVar("Job")
Result = TypeVar("Result")

KERNEL_CACHE_VARIABLE = "ONEDNN_PRIMITIVE_CACHE_CAPACITY"
_MAX_PARALLEL_JOBS = 4  # each holds its own activations
_JOBS_PER_HEAP_TRIM = 8
_KERNEL_CACHE_ENTRIES = 4096  # oneDNN generates a kernel for each tensor shape
# glibc's mallopt parameters, from malloc.h, and their values.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_TRIM_THRESHOLD_BYTES = 1 << 29
_MMAP_THRESHOLD_BYTES = 1 << 25


def tune_process() -> None:
    """Make the process reuse kernels and memory between steps. Call it before the first matrix product."""
    os.environ.setdefault(KERNEL_CACHE_VARIABLE, str(_KERNEL_CACHE_ENTRIES))
    # glibc hands large blocks back to the system, and every step then pays page faults to get them again.
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _TRIM_THRESHOLD_BYTES)
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _MMAP_THRESHOLD_BYTES)


def release_memory() -> None:
    """Return freed memory to the system. Call it between stages, which cannot reuse each other's blocks."""
    gc.collect()  # a Trainer and its module refer to each other
    _trim_heap()


def _trim_heap() -> None:
    """Release the free blocks that oneDNN's many small cached kernels strand in a fragmented heap."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def parallel_map(
    work: Callable[[Job], Result], jobs: Iterable[Job], device: torch.device
) -> Iterator[Result]:
    """Yield ``work(job)`` for each job, in order. On a CPU, several jobs run at once.

    They divide torch's threads between them, so that no core idles while one job reads or decodes audio.
    """
    if device.type != "cpu":
        yield from map(work, jobs)
        return
    threads = torch.get_num_threads()
    workers = max(count for count in range(1, _MAX_PARALLEL_JOBS + 1) if threads % count == 0)
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads // workers,))
    try:
        for count, result in enumerate(pool.map(work, jobs), 1):
            if count % _JOBS_PER_HEAP_TRIM == 0:
                _trim_heap()
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
