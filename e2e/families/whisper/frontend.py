"""Whisper's log-Mel features."""

import torch
from torch import Tensor
from torchaudio.functional import melscale_fbanks

from e2e.frontend.base import Frontend
from e2e.frontend.padding import pad
from lm.support.errors import InputError

_WINDOW, _HOP = 400, 160
_DECADES = 8  # of energy that are kept below a clip's peak


class WhisperMel(Frontend):
    """Every clip is followed by silence up to `seconds` in all, or with a `tail` by only so many seconds."""

    sample_rate, hop_seconds = 16000, 0.01

    def __init__(self, mels: int, seconds: float, tail: float | None = None) -> None:
        super().__init__()
        self.output_size, self.longest_seconds, self.tail = mels, seconds, tail
        # Not buffers, which casting the model to half precision would round.
        self.window = torch.hann_window(_WINDOW)
        self.filters = melscale_fbanks(_WINDOW // 2 + 1, 0, 8000, mels, self.sample_rate, "slaney", "slaney")

    @torch.no_grad()
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(samples.device.type, enabled=False):
            clips = zip(samples.float(), lengths.tolist(), strict=True)
            features, frames = pad([self._features(row[:length]) for row, length in clips])
        if self.training and self.augmentation:
            features = self.augmentation.mask(features, frames)
        return features, frames

    def _features(self, clip: Tensor) -> Tensor:
        most = round(self.longest_seconds * self.sample_rate)
        if len(clip) > most:
            raise InputError(
                f"Whisper hears {self.longest_seconds:g} s at a time, and a clip has "
                f"{len(clip) / self.sample_rate:.1f} s. Use transcribe, which cuts it."
            )
        silence = most if self.tail is None else max(round(self.tail * self.sample_rate), _WINDOW)
        clip = torch.nn.functional.pad(clip, (0, silence))[:most]
        spectrum = torch.stft(clip, _WINDOW, _HOP, window=self.window.to(clip.device), return_complex=True)
        power = torch.view_as_real(spectrum.T[:-1]).square().sum(-1)
        decades = (power @ self.filters.to(clip.device)).clamp(min=1e-10).log10()
        return decades.clamp(min=decades.max() - _DECADES) / 4 + 1
