"""Cutting frames out of a signal at given times."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def frames_at(signal: np.ndarray, rate: float, times: np.ndarray, size: int) -> np.ndarray:
    """Return frames [times, size] that are centred on `times` in seconds, with zeros beyond the signal."""
    starts = np.round(times * rate).astype(int).clip(0, len(signal))
    return sliding_window_view(np.pad(signal, (size // 2, size)), size)[starts]
