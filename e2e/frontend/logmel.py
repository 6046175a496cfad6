"""The batched log-Mel frontends. They live inside the model, and always compute in float32."""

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

_WARPS = torch.linspace(0.7, 1.3, 61)
_DYNAMIC_RANGE = 1e-8  # 80 dB below an utterance's peak: a relative floor, so that gain changes nothing
_SPREAD = 3.0  # the usual standard deviation of a band of speech, in nats
_LEVEL_SECONDS, _HEADROOM = 3.0, 300.0
_MEAN = -7.0  # of a band of speech against the level, in nats


@dataclass(frozen=True)
class FrontendConfig:
    """Log-Mel features.

    Args:
        sample_rate: Audio is resampled to this rate.
        mels: Number of bands.
        window: Seconds in a frame.
        hop: Seconds from one frame to the next.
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
    """Log-Mel energies less each utterance's mean, with augmentation in training mode."""

    hears_gain = False

    def __init__(self, config: FrontendConfig, augmentation: Augmentation | None = None) -> None:
        super().__init__()
        self.config = config
        self.sample_rate, self.hop_seconds, self.output_size = config.sample_rate, config.hop, config.mels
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
        """[batch, samples] to [batch, frames, mels], zero where padded. Every clip gets a frame or more."""
        hop, size = self._drawn_hop(), len(self.window)
        samples = nn.functional.pad(samples, (0, max(0, size - samples.shape[1])))
        if lengths.min() < size:  # only then does a clip's frame reach into its padding
            samples = samples * valid_mask(lengths, samples.shape[1])
        frames = (lengths - size).clamp(min=0) // hop + 1
        return self._masked(_normalized_log(self._energies(samples, frames, hop), frames), frames), frames

    def causal(self) -> Frontend:
        return CausalLogMel(self.config) if type(self) is LogMel else super().causal()

    @property
    def _variation(self) -> Augmentation | None:
        return self.augmentation if self.training else None

    def _drawn_hop(self) -> int:
        return round(self.hop * self._variation.draw_tempo()) if self._variation else self.hop

    def _energies(self, samples: Tensor, frames: Tensor, hop: int) -> Tensor:
        if self.window.device != samples.device:
            self.window = self.window.to(samples.device)
            self.filterbanks = self.filterbanks.to(samples.device)
        warps = self._variation.draw_warps(len(samples)) if self._variation else torch.ones(1)
        with torch.autocast(samples.device.type, enabled=False):
            windowed = samples.float().unfold(1, len(self.window), hop) * self.window
            spectrum = torch.fft.rfft(windowed, self.fft_size)
            power = torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
            energies = power @ self.filterbanks[(warps[:, None] - _WARPS).abs().argmin(1)]
        return self._variation.add_noise(energies, frames) if self._variation else energies

    def _masked(self, features: Tensor, frames: Tensor) -> Tensor:
        return self._variation.mask(features, frames) if self._variation else features


class CausalLogMel(LogMel):
    """Log-Mel energies against the level of the last few seconds, so that no frame needs a later sample.

    The level is the loudest recent frame's. Until speech has come, it is put 25 dB above the quietest.
    """

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return self.step(samples, lengths, StreamingCache())

    @torch.no_grad()
    def step(self, samples: Tensor, lengths: Tensor, past: StreamingCache) -> tuple[Tensor, Tensor]:
        hop, reach = self._drawn_hop(), round(_LEVEL_SECONDS / self.hop_seconds)
        frames = (lengths - 1).clamp(min=0) // hop + 1
        missing = max(samples.shape[1] - 1, 0) // hop * hop + hop - samples.shape[1]
        samples = nn.functional.pad(samples * valid_mask(lengths, samples.shape[1]), (0, missing))
        energies = self._energies(past.before(samples, max(len(self.window) - hop, 0)), frames, hop)
        if self._variation:
            energies = self._variation.coloured(energies)
        power = energies.mean(2, keepdim=True).clamp(min=1e-20)
        extremes = past.before(torch.cat([power, 1 / power], dim=2), reach)
        loudest, softness = nn.functional.max_pool1d(extremes.mT, reach + 1, 1).mT.split(1, dim=2)
        features = (energies / loudest.maximum(_HEADROOM / softness) + _DYNAMIC_RANGE).log() - _MEAN
        valid = valid_mask(frames, features.shape[1])[..., None]
        return self._masked(features * (valid / _SPREAD), frames), frames


def _normalized_log(energies: Tensor, frames: Tensor) -> Tensor:
    valid = valid_mask(frames, energies.shape[1])[..., None]
    peak = (energies * valid).amax((1, 2), keepdim=True).clamp(min=1e-20)
    features = (energies / peak + _DYNAMIC_RANGE).log()
    mean = (features * valid).sum(1, keepdim=True) / frames[:, None, None]
    return (features - mean) * (valid / _SPREAD)


def _warped_filterbanks(config: FrontendConfig, bins: int) -> Tensor:
    """[warps, bins, mels]: the Mel filters as they hear a voice whose frequencies are scaled by each warp.

    The scaling is linear up to a knee, and then bends so that the Nyquist frequency stays in place.
    """
    fine = 16 * (bins - 1)
    filters = melscale_fbanks(fine + 1, 20.0, config.sample_rate / 2, config.mels, config.sample_rate)
    frequency, warp, knee = torch.linspace(0, 1, bins), _WARPS[:, None], 0.7
    above = 1 - (1 - frequency) * (1 - knee * warp) / (1 - knee)
    return filters[(torch.where(frequency < knee, frequency * warp, above) * fine).round().long()].float()
