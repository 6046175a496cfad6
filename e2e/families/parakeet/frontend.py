"""Parakeet's log-Mel features, which are normalised over each clip."""

import torch
from torch import Tensor
from torch.nn import functional
from torchaudio.functional import melscale_fbanks

from e2e.families.ctc.frontend import unpadded_clips
from e2e.frontend.base import Frontend
from e2e.frontend.padding import pad

_ENERGY_FLOOR = 2**-24
_DEVIATION_FLOOR = 1e-5


class ParakeetMel(Frontend):
    """The features of NeMo's preprocessor. `window`, `hop` and `fft_size` are in samples."""

    is_gain_sensitive = False

    def __init__(
        self, mels: int, sample_rate: int, window: int, hop: int, fft_size: int, preemphasis: float
    ) -> None:
        super().__init__()
        self.output_size = mels
        self.sample_rate = sample_rate
        self.hop_seconds = hop / sample_rate
        self.hop = hop
        self.fft_size = fft_size
        self.preemphasis = preemphasis
        # Not buffers, which casting the model to half precision would round.
        self.window = torch.hann_window(window, periodic=False)
        self.filters = melscale_fbanks(
            fft_size // 2 + 1, 0, sample_rate / 2, mels, sample_rate, "slaney", "slaney"
        )

    @torch.no_grad()
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(samples.device.type, enabled=False):
            clips = unpadded_clips(samples, lengths, self.sample_rate)
            features, frames = pad([self._features(clip) for clip in clips])
        if self.training and self.augmentation:
            features = self.augmentation.mask(features, frames)
        return features, frames

    def _features(self, clip: Tensor) -> Tensor:
        size = len(self.window)
        emphasised = torch.cat([clip[:1], clip[1:] - self.preemphasis * clip[:-1]])
        frames = functional.pad(emphasised, (size // 2, size // 2)).unfold(0, size, self.hop)[:-1]
        spectrum = torch.fft.rfft(frames * self.window.to(clip.device), self.fft_size)
        power = torch.view_as_real(spectrum).square().sum(-1)
        log_mel = (power @ self.filters.to(clip.device) + _ENERGY_FLOOR).log()
        centred = log_mel - log_mel.mean(0)
        deviation = (centred.square().sum(0) / (centred.shape[0] - 1)).sqrt()
        return centred / (deviation + _DEVIATION_FLOOR)
