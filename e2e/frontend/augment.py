"""Feature-domain augmentation: speed perturbation, VTLP, additive noise and SpecAugment.

Speed perturbation shortens a clip and raises its frequencies. The frontend does both without resampling:
it lengthens its hop (tempo perturbation), and warps its filter bank (vocal tract length perturbation, VTLP;
Jaitly and Hinton, 2013). That costs nothing, allows any factor, and lets the two vary independently.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from e2e.frontend.padding import valid_mask
from lm.support.errors import InputError


@dataclass(frozen=True)
class Augmentation:
    """Data augmentation for training. A value of zero switches that augmentation off.

    Args:
        tempo: Tempo perturbation: the speaking rate is multiplied or divided by up to 1 + tempo, per batch.
        warp: Vocal tract length perturbation (VTLP): frequencies are scaled by up to this fraction.
        noise: The share of utterances that get stationary coloured noise, at an SNR of 10 to 40 dB.
        band_masks: SpecAugment: the number of frequency masks in each utterance.
        band_width: The widest frequency mask, as a fraction of all Mel bands.
        time_masks: SpecAugment: the number of time masks for each hundred frames.
        time_width: The longest time mask, in frames.
        colour: The strength of a random equaliser that simulates other microphones, in nats. Only
            streaming models use it, since mean normalisation would undo it in the others.
        recut: The share of batches that are cut between words and joined in a new order. It needs data.hmm.
        recut_seconds: The length of the recut utterances. They grow to it early in training.
        background: Background noise to add to the waveform: a file or a folder of recordings, or generated.
        background_share: The share of utterances that get background noise.
        lowest_snr: The lowest signal-to-noise ratio of background noise, in dB.
        highest_snr: The highest signal-to-noise ratio of background noise, in dB.
        rooms: Room impulse responses (RIRs) for reverberation: a file or a folder, or generated.
        room_share: The share of utterances that are reverberated.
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
        """Return a random tempo factor, which is uniform on a log scale."""
        return (1 + self.tempo) ** (2 * torch.rand(()).item() - 1)

    def draw_warps(self, count: int) -> Tensor:
        """Return a random VTLP warp factor for each of `count` utterances."""
        return 1 + self.warp * (2 * torch.rand(count) - 1)

    def add_noise(self, energies: Tensor, frames: Tensor) -> Tensor:
        """Add stationary noise to Mel energies [batch, frames, mels], where it is additive too."""
        if not self.noise:
            return energies
        batch, longest, mels = energies.shape
        choice, snr_draw, tilt = torch.rand(3, batch, 1, 1, device=energies.device)
        total = (energies * valid_mask(frames, longest)[..., None]).sum(1, keepdim=True)
        amplitudes = (total / frames[:, None, None]).sqrt()
        colour = (2 * (2 * tilt - 1) * torch.linspace(-1, 1, mels, device=energies.device)).exp()
        noise_to_signal = torch.where(choice < self.noise, 10 ** -(1 + 3 * snr_draw), 0)  # -10 to -40 dB
        level = noise_to_signal * amplitudes * amplitudes.mean(2, keepdim=True)
        return energies + level * colour * (2 * torch.rand_like(energies) - 1).exp()

    def random_equalizer(self, energies: Tensor) -> Tensor:
        """Multiply each utterance's Mel energies [batch, frames, mels] by a smooth random response."""
        batch, _, mels = energies.shape
        cosines = (torch.arange(1, 4)[:, None] * torch.linspace(0, torch.pi, mels)).cos()
        return energies * (self.colour * torch.randn(batch, 1, 3, 1) * cosines).sum(2).exp().to(energies)

    def mask(self, features: Tensor, frames: Tensor) -> Tensor:
        """Apply SpecAugment (Park et al., 2019) to [batch, frames, mels]. Masks are zero, the mean."""
        _, longest, mels = features.shape
        bands = torch.full_like(frames, mels)
        frequency_mask = _random_spans(
            bands, torch.full_like(frames, self.band_masks), self.band_width * mels, mels
        )
        counts = (frames * (self.time_masks / 100) + torch.rand(len(frames), device=frames.device)).long()
        time_mask = _random_spans(frames, counts, self.time_width, longest)
        return features.masked_fill(frequency_mask[:, None, :] | time_mask[:, :, None], 0)


def _random_spans(lengths: Tensor, counts: Tensor, max_width: float, size: int) -> Tensor:
    """Return a mask [batch, size] that is true in `counts` random spans within each row's length."""
    numbers = torch.arange(int(counts.max()), device=lengths.device)[:, None]
    widths, starts = torch.rand(2, len(lengths), len(numbers), 1, device=lengths.device)
    widths = torch.where(numbers < counts[:, None, None], widths * max_width, 0)
    starts = starts * (lengths[:, None, None] - widths)
    positions = torch.arange(size, device=lengths.device)
    return ((positions >= starts) & (positions < starts + widths)).any(1)
