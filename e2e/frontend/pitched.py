"""Log-Mel energies with pitch and voicing beside them, as tone languages need."""

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.augment import Augmentation
from e2e.frontend.classic.config import PITCH_DIMS
from e2e.frontend.classic.pitch import pitch_features
from e2e.frontend.logmel import FrontendConfig, LogMel
from lm.support.errors import InputError


class PitchedLogMel(LogMel):
    """The tracker is the HMM's. It hears a whole clip, on the CPU, so it cannot stream or be exported."""

    def __init__(self, config: FrontendConfig, augmentation: Augmentation | None = None) -> None:
        super().__init__(config, augmentation)
        self.output_size += PITCH_DIMS

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise InputError("A model that hears pitch cannot be exported. Train it on log-mel features.")
        bands, frames = super().forward(samples, lengths)
        pitch = np.zeros((*bands.shape[:2], PITCH_DIMS), np.float32)
        clips, half = samples.detach().float().cpu().numpy(), len(self.window) / 2
        for row, clip, length, count in zip(pitch, clips, lengths.tolist(), frames.tolist(), strict=True):
            # Evenly over the clip, whatever tempo the bands were given.
            times = np.linspace(half, max(length - half, half), count) / self.sample_rate
            row[:count] = pitch_features(clip[:length], self.sample_rate, times)
        return torch.cat([bands, torch.from_numpy(pitch).to(bands)], dim=2), frames
