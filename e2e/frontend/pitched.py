"""Log-Mel energies with pitch features, for tone languages."""

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.augment import Augmentation
from e2e.frontend.classic.config import PITCH_DIMS
from e2e.frontend.classic.pitch import pitch_features
from e2e.frontend.logmel import FrontendConfig, LogMel
from lm.support.errors import InputError


class PitchedLogMel(LogMel):
    """Log-Mel energies with voicing, log pitch and delta pitch appended to each frame.

    The pitch tracker runs in NumPy on whole clips, so such a model cannot stream or be exported.
    """

    def __init__(self, config: FrontendConfig, augmentation: Augmentation | None = None) -> None:
        super().__init__(config, augmentation)
        self.output_size += PITCH_DIMS

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise InputError("A model with pitch features cannot be exported. Train it on log-mel features.")
        bands, frames = super().forward(samples, lengths)
        pitch = np.zeros((*bands.shape[:2], PITCH_DIMS), np.float32)
        clips = samples.detach().float().cpu().numpy()
        half_window = len(self.window) / 2
        for row, clip, length, count in zip(pitch, clips, lengths.tolist(), frames.tolist(), strict=True):
            # Frame centres are spread evenly over the clip, which also holds under tempo perturbation.
            times = np.linspace(half_window, max(length - half_window, half_window), count) / self.sample_rate
            row[:count] = pitch_features(clip[:length], self.sample_rate, times)
        return torch.cat([bands, torch.from_numpy(pitch).to(bands)], dim=2), frames
