"""What this machine is fast at, and how to keep it so."""

import ctypes
import os
import sys
from contextlib import suppress

import torch


def has_bfloat16(device: str) -> bool:
    """Whether a device of this type multiplies bfloat16 in hardware. Emulated, it is slower than float32."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device == "cpu" and torch.cpu._is_avx512_bf16_supported()


def tune_process() -> None:
    """Keep what each step would otherwise make anew. Call it before the first matrix product."""
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "4096")  # generated kernels, one for each shape
    # glibc hands large blocks back to the system, and every step then pays page faults to get them again.
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(trim_threshold, 1 << 29)
            ctypes.CDLL(None).mallopt(mmap_threshold, 1 << 25)
