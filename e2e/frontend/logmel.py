"""Batched log-Mel frontends. They are part of the model, and always compute in float32."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from e2e.frontend.augment import Augmentation
from e2e.frontend.base import Frontend
from e2e.frontend.padding import valid_mask
from e2e.frontend.streaming import StreamingCache
from lm.support.errors import InputError

_WARP_FACTORS = torch.linspace(0.7, 1.3, 61)  # VTLP takes the nearest of these precomputed filter banks
_WARP_KNEE = 0.7  # as a fraction of the Nyquist frequency
_LOWEST_HERTZ = 20.0
_RELATIVE_FLOOR = 1e-8  # 80 dB below an utterance's peak. The floor is relative, so gain changes nothing.
_LOG_MEL_STD = 3.0  # the typical standard deviation of a band of speech, in nats
_LEVEL_WINDOW_SECONDS = 3.0
_MIN_LEVEL_OVER_NOISE = 300.0  # a power ratio of 25 dB
_CAUSAL_LOG_MEL_MEAN = -7.0  # the typical mean of a band of speech relative to the level, in nats


@dataclass(frozen=True)
class FrontendConfig:
    """Log-Mel filter bank features.

    Args:
        sample_rate: Audio is resampled to this rate, in Hz.
        mels: The number of Mel bands.
        window: The frame length, in seconds.
        hop: The frame shift, in seconds.
    """

    sample_rate: int = 16000
    mels: int = 40
    window: float = 0.025
    hop: float = 0.010

    def __post_init__(self) -> None:
        if not (1000 <= self.sample_rate <= 192_000 and 1 <= self.mels <= 512):
            raise InputError("The frontend needs a sample_rate from 1000 to 192000, and 1 to 512 mels.")
        if not 0.001 <= self.hop <= self.window <= 0.5:
            raise InputError("The frontend's hop and window are seconds: 0.001 <= hop <= window <= 0.5.")


class LogMel(Frontend):
    """Log-Mel energies with per-utterance mean normalisation, and augmentation in training mode."""

    is_gain_sensitive = False

    def __init__(self, config: FrontendConfig, augmentation: Augmentation | None = None) -> None:
        super().__init__()
        self.config = config
        self.sample_rate = config.sample_rate
        self.hop_seconds = config.hop
        self.output_size = config.mels
        self.augmentation = augmentation
        self.hop = round(config.hop * config.sample_rate)
        size = round(config.window * config.sample_rate)
        self.fft_size = 1 << (size - 1).bit_length()
        # Not buffers, which casting the model to half precision would round.
        self.window = torch.hann_window(size, dtype=torch.float32)
        self.filterbanks = _warped_filterbanks(config, self.fft_size // 2 + 1)

    def blueprint(self) -> dict[str, Any]:
        return {"class": self._stored_name, "arguments": asdict(self.config)}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(FrontendConfig(**arguments))

    @torch.no_grad()
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Map [batch, samples] to [batch, frames, mels], zero where padded. Every clip gets a frame."""
        hop = self._perturbed_hop()
        size = len(self.window)
        samples = nn.functional.pad(samples, (0, max(0, size - samples.shape[1])))
        if lengths.min() < size:  # only then does a clip's frame reach into its padding
            samples = samples * valid_mask(lengths, samples.shape[1])
        frames = (lengths - size).clamp(min=0) // hop + 1
        features = _normalized_log(self._mel_energies(samples, frames, hop), frames)
        return self._spec_augment(features, frames), frames

    def causal(self) -> Frontend:
        return CausalLogMel(self.config) if type(self) is LogMel else super().causal()

    @property
    def _active_augmentation(self) -> Augmentation | None:
        return self.augmentation if self.training else None

    def _perturbed_hop(self) -> int:
        """Return the frame shift in samples, with tempo perturbation in training mode."""
        augmentation = self._active_augmentation
        return round(self.hop * augmentation.draw_tempo()) if augmentation else self.hop

    def _mel_energies(self, samples: Tensor, frames: Tensor, hop: int) -> Tensor:
        """Return linear Mel energies [batch, frames, mels], with VTLP and noise in training mode."""
        self.window = self.window.to(samples.device)
        self.filterbanks = self.filterbanks.to(samples.device)
        augmentation = self._active_augmentation
        warps = augmentation.draw_warps(len(samples)) if augmentation else torch.ones(1)
        with torch.autocast(samples.device.type, enabled=False):
            windowed = samples.float().unfold(1, len(self.window), hop) * self.window
            spectrum = torch.fft.rfft(windowed, self.fft_size)
            power = torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
            energies = power @ self.filterbanks[(warps[:, None] - _WARP_FACTORS).abs().argmin(1)]
        return augmentation.add_noise(energies, frames) if augmentation else energies

    def _spec_augment(self, features: Tensor, frames: Tensor) -> Tensor:
        return self._active_augmentation.mask(features, frames) if self._active_augmentation else features


class CausalLogMel(LogMel):
    """Log-Mel energies for streaming, with causal gain normalisation in place of mean normalisation.

    Energies are divided by a running level: the power of the loudest frame of the last few seconds. That is
    kept at least 25 dB above the quietest frame, so that noise is not amplified before speech has begun.
    """

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return self.step(samples, lengths, StreamingCache())

    @torch.no_grad()
    def step(self, samples: Tensor, lengths: Tensor, past: StreamingCache) -> tuple[Tensor, Tensor]:
        hop = self._perturbed_hop()
        level_frames = round(_LEVEL_WINDOW_SECONDS / self.hop_seconds)
        frames = (lengths - 1).clamp(min=0) // hop + 1
        missing = max(samples.shape[1] - 1, 0) // hop * hop + hop - samples.shape[1]
        samples = nn.functional.pad(samples * valid_mask(lengths, samples.shape[1]), (0, missing))
        energies = self._mel_energies(past.before(samples, max(len(self.window) - hop, 0)), frames, hop)
        if self._active_augmentation:
            energies = self._active_augmentation.random_equalizer(energies)
        power = energies.mean(2, keepdim=True).clamp(min=1e-20)
        # One max-pooling of the power and its inverse gives both the running peak and the noise floor.
        extremes = past.before(torch.cat([power, 1 / power], dim=2), level_frames)
        peak, inverse_floor = nn.functional.max_pool1d(extremes.mT, level_frames + 1, 1).mT.split(1, dim=2)
        level = peak.maximum(_MIN_LEVEL_OVER_NOISE / inverse_floor)
        features = (energies / level + _RELATIVE_FLOOR).log() - _CAUSAL_LOG_MEL_MEAN
        valid = valid_mask(frames, features.shape[1])[..., None]
        return self._spec_augment(features * (valid / _LOG_MEL_STD), frames), frames


def _normalized_log(energies: Tensor, frames: Tensor) -> Tensor:
    """Return the log energies less each utterance's mean, scaled to about unit variance."""
    valid = valid_mask(frames, energies.shape[1])[..., None]
    peak = (energies * valid).amax((1, 2), keepdim=True).clamp(min=1e-20)
    features = (energies / peak + _RELATIVE_FLOOR).log()
    mean = (features * valid).sum(1, keepdim=True) / frames[:, None, None]
    return (features - mean) * (valid / _LOG_MEL_STD)


def _warped_filterbanks(config: FrontendConfig, bins: int) -> Tensor:
    """Return a Mel filter bank for each VTLP warp factor, [warps, bins, mels].

    The warp is piecewise linear: it scales frequencies up to a knee, and leaves the Nyquist frequency fixed.
    """
    fine_bins = 16 * (bins - 1)  # the warped frequencies are looked up on this finer grid
    nyquist = config.sample_rate / 2
    filters = melscale_fbanks(fine_bins + 1, _LOWEST_HERTZ, nyquist, config.mels, config.sample_rate)
    frequency = torch.linspace(0, 1, bins)
    warp = _WARP_FACTORS[:, None]
    above_knee = 1 - (1 - frequency) * (1 - _WARP_KNEE * warp) / (1 - _WARP_KNEE)
    warped = torch.where(frequency < _WARP_KNEE, frequency * warp, above_knee)
    return filters[(warped * fine_bins).round().long()].float()
