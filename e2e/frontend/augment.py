"""Speed perturbation, noise and SpecAugment.

Playing a clip faster shortens it and raises its frequencies. The frontend does both without resampling:
it spaces its frames further apart, and shifts its filters. That costs nothing, allows any factor, and
lets the two vary on their own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from e2e.frontend.padding import valid_mask
from lm.support.errors import InputError


@dataclass(frozen=True)
class Augmentation:
    """How training audio is varied. Zero switches a part off.

    Args:
        tempo: The speaking rate is multiplied or divided by up to 1 + tempo. A batch shares one rate.
        warp: Frequencies change by up to this fraction, as with another length of vocal tract.
        noise: The share of utterances that get steady noise of a random colour, 10 to 40 dB below them.
        band_masks: Masked stretches of bands in each utterance.
        band_width: The widest such stretch, as a fraction of all bands.
        time_masks: Masked stretches of time for each hundred frames.
        time_width: The longest such stretch, in frames.
        colour: How far bands rise and fall, in nats, as with another microphone. Only a streaming model's
            frontend hears that.
        recut: The share of batches that are cut between words and joined in a new order. It needs data.hmm.
        recut_seconds: The length of the new utterances. They grow to it early in training.
        background: Noise to add to the samples: a file or a folder of recordings, or generated.
        background_share: The share of utterances that get it.
        lowest_snr: It lies at least so many decibels below the speech,
        highest_snr: and at most so many.
        rooms: Reverberation: a file or a folder of impulse responses, or generated.
        room_share: The share of utterances that get it.
    """

    tempo: float = 0.15
    warp: float = 0.12
    noise: float = 0.0
    band_masks: int = 2
    band_width: float = 0.2
    time_masks: float = 1.0
    time_width: int = 12
    colour: float = 0.3
    recut: float = 0.0
    recut_seconds: float = 8.0
    background: str | None = None
    background_share: float = 0.6
    lowest_snr: float = 3.0
    highest_snr: float = 25.0
    rooms: str | None = None
    room_share: float = 0.25

    def __post_init__(self) -> None:
        if not (0 <= self.tempo <= 1 and 0 <= self.warp <= 0.3 and 0 <= self.band_width <= 1):
            raise InputError("Augmentation takes fractions: tempo up to 1, warp to 0.3, band_width to 1.")
        if not all(0 <= share <= 1 for share in (self.recut, self.background_share, self.room_share)):
            raise InputError("recut, background_share and room_share are shares from 0 to 1.")
        if not (self.recut_seconds >= 1 and -50 <= self.lowest_snr <= self.highest_snr <= 100):
            raise InputError("recut_seconds is at least 1, and -50 <= lowest_snr <= highest_snr <= 100.")

    def draw_tempo(self) -> float:
        return (1 + self.tempo) ** (2 * torch.rand(()).item() - 1)

    def draw_warps(self, count: int) -> Tensor:
        return 1 + self.warp * (2 * torch.rand(count) - 1)

    def add_noise(self, energies: Tensor, frames: Tensor) -> Tensor:
        """Noise adds to the energies [batch, frames, mels] of a signal, so it is drawn as energies."""
        if not self.noise:
            return energies
        batch, longest, mels = energies.shape
        chosen, quietness, tilt = torch.rand(3, batch, 1, 1, device=energies.device)
        spectrum = (energies * valid_mask(frames, longest)[..., None]).sum(1, keepdim=True) / frames[
            :, None, None
        ]
        colour = (2 * (2 * tilt - 1) * torch.linspace(-1, 1, mels, device=energies.device)).exp()
        level = (
            (chosen < self.noise)
            * 10 ** -(1 + 3 * quietness)
            * spectrum.sqrt()
            * spectrum.sqrt().mean(2, keepdim=True)
        )
        return energies + level * colour * (2 * torch.rand_like(energies) - 1).exp()

    def coloured(self, energies: Tensor) -> Tensor:
        """Each row of [batch, frames, mels] through a smooth filter of its own."""
        batch, _, mels = energies.shape
        waves = (torch.arange(1, 4)[:, None] * torch.linspace(0, torch.pi, mels)).cos()
        return energies * (self.colour * torch.randn(batch, 1, 3, 1) * waves).sum(2).exp().to(energies)

    def mask(self, features: Tensor, frames: Tensor) -> Tensor:
        """Set random stretches of [batch, frames, mels] to zero, which is their mean."""
        _, longest, mels = features.shape
        bands = torch.full_like(frames, mels)
        by_band = _stretches(bands, torch.full_like(frames, self.band_masks), self.band_width * mels, mels)
        counts = (frames * (self.time_masks / 100) + torch.rand(len(frames), device=frames.device)).long()
        by_time = _stretches(frames, counts, self.time_width, longest)
        return features.masked_fill(by_band[:, None, :] | by_time[:, :, None], 0)


def _stretches(lengths: Tensor, counts: Tensor, widest: float, size: int) -> Tensor:
    """[batch, size], true inside `counts` random stretches within each row's length."""
    numbers = torch.arange(int(counts.max()), device=lengths.device)[:, None]
    widths, starts = torch.rand(2, len(lengths), len(numbers), 1, device=lengths.device)
    widths = widths * widest * (numbers < counts[:, None, None])
    starts = starts * (lengths[:, None, None] - widths)
    positions = torch.arange(size, device=lengths.device)
    return ((positions >= starts) & (positions < starts + widths)).any(1)
