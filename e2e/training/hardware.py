"""What this machine is fast at, and how to keep it so."""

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
Done = TypeVar("Done")
KERNEL_CACHE_VARIABLE = "ONEDNN_PRIMITIVE_CACHE_CAPACITY"
_MOST_AT_ONCE = 4  # each holds its own activations
_TRIM_EVERY = 8  # jobs


def has_bfloat16(device: str) -> bool:
    """Whether a device of this type multiplies bfloat16 in hardware. Emulated, it is slower than float32."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device == "cpu" and torch.cpu._is_avx512_bf16_supported()


def tune_process() -> None:
    """Keep what each step would otherwise make anew. Call it before the first matrix product."""
    os.environ.setdefault(KERNEL_CACHE_VARIABLE, "4096")  # generated kernels, one for each shape
    # glibc hands large blocks back to the system, and every step then pays page faults to get them again.
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(trim_threshold, 1 << 29)
            ctypes.CDLL(None).mallopt(mmap_threshold, 1 << 25)


def release_memory() -> None:
    """Between two stages, whose blocks have other sizes and would otherwise add up."""
    gc.collect()  # a Trainer and its module refer to each other
    _trim_heap()


def _trim_heap() -> None:
    """oneDNN keeps a kernel for each shape, and these small blocks strand the free ones between them."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def side_by_side(work: Callable[[Job], Done], jobs: Iterable[Job], device: torch.device) -> Iterator[Done]:
    """Share torch's threads out among jobs, so that none idles while a job reads or decodes audio."""
    if device.type != "cpu":
        yield from map(work, jobs)
        return
    threads = torch.get_num_threads()
    at_once = max(count for count in range(1, _MOST_AT_ONCE + 1) if threads % count == 0)
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        for count, done in enumerate(pool.map(work, jobs), 1):
            if count % _TRIM_EVERY == 0:
                _trim_heap()
            yield done
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
