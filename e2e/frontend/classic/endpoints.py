"""Energy-based endpointing, which trims the silence at both ends of a clip."""

import numpy as np

from e2e.frontend.classic.config import FeatureConfig
from e2e.frontend.classic.spectrum import cut_frames, frame_energy

_MARGIN_SECONDS = 0.03


def frame_levels_db(samples: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    """Return each frame's power in dBFS."""
    frames = cut_frames(samples, sample_rate, config)
    return 10 * np.log10(frame_energy(frames) / frames.shape[1])


def speech_span(samples: np.ndarray, sample_rate: int, config: FeatureConfig) -> slice:
    """Return the frames that `extract` keeps: from the first loud one to the last, with a small margin."""
    level = frame_levels_db(samples, sample_rate, config)
    if config.endpoint_db is None or len(level) == 0:
        return slice(0, len(level))
    loud = np.flatnonzero(level >= level.max() - config.endpoint_db)
    margin = round(_MARGIN_SECONDS / config.frame_seconds)
    return slice(max(0, int(loud[0]) - margin), min(len(level), int(loud[-1]) + 1 + margin))
