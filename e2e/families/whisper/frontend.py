"""Whisper's log-Mel features."""

import torch
from torch import Tensor
from torchaudio.functional import melscale_fbanks

from e2e.frontend.base import Frontend
from e2e.frontend.padding import pad
from lm.support.errors import InputError

_WINDOW_SAMPLES = 400
_HOP_SAMPLES = 160
_DYNAMIC_RANGE = 8  # powers of ten below a clip's peak, at which the energies are floored


class WhisperMel(Frontend):
    """Whisper's frontend. It pads each clip with silence to `seconds`, or by only `tail` seconds if given."""

    sample_rate = 16000
    hop_seconds = 0.01

    def __init__(self, mels: int, seconds: float, tail: float | None = None) -> None:
        super().__init__()
        self.output_size = mels
        self.longest_seconds = seconds
        self.tail = tail
        # Not buffers, which casting the model to half precision would round.
        self.window = torch.hann_window(_WINDOW_SAMPLES)
        self.filters = melscale_fbanks(
            _WINDOW_SAMPLES // 2 + 1, 0, 8000, mels, self.sample_rate, "slaney", "slaney"
        )

    @torch.no_grad()
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(samples.device.type, enabled=False):
            clips = zip(samples.float(), lengths.tolist(), strict=True)
            features, frames = pad([self._features(row[:length]) for row, length in clips])
        if self.training and self.augmentation:
            features = self.augmentation.mask(features, frames)
        return features, frames

    def _features(self, clip: Tensor) -> Tensor:
        max_samples = round(self.longest_seconds * self.sample_rate)
        if len(clip) > max_samples:
            raise InputError(
                f"Whisper takes {self.longest_seconds:g} s at a time, and a clip has "
                f"{len(clip) / self.sample_rate:.1f} s. Use transcribe, which cuts it."
            )
        padding = (
            max_samples if self.tail is None else max(round(self.tail * self.sample_rate), _WINDOW_SAMPLES)
        )
        clip = torch.nn.functional.pad(clip, (0, padding))[:max_samples]
        spectrum = torch.stft(
            clip, _WINDOW_SAMPLES, _HOP_SAMPLES, window=self.window.to(clip.device), return_complex=True
        )
        power = torch.view_as_real(spectrum.T[:-1]).square().sum(-1)
        log_mel = (power @ self.filters.to(clip.device)).clamp(min=1e-10).log10()
        return log_mel.clamp(min=log_mel.max() - _DYNAMIC_RANGE) / 4 + 1
