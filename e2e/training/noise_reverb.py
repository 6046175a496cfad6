"""Augmentation with additive background noise, and with reverberation by room impulse responses (RIRs)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from e2e.audio.noise import NoiseBank, RirBank
from e2e.frontend.augment import Augmentation
from e2e.training.speech_data import SpeechBatch


@dataclass(frozen=True)
class NoiseReverbAugment:
    """Convolves random utterances of a batch with an RIR, and then adds noise at a random SNR.

    It is false if the augmentation names neither noise nor RIRs.
    """

    augmentation: Augmentation
    sample_rate: int

    @cached_property
    def noises(self) -> NoiseBank | None:
        source = self.augmentation.background
        return NoiseBank.open(source, self.sample_rate) if source else None

    @cached_property
    def rirs(self) -> RirBank | None:
        source = self.augmentation.rooms
        return RirBank.open(source, self.sample_rate) if source else None

    def __bool__(self) -> bool:
        return bool(self.noises or self.rirs)

    def __call__(self, batch: SpeechBatch, random: np.random.Generator) -> SpeechBatch:
        settings = self.augmentation
        samples = batch.samples.to("cpu", copy=True).numpy()
        for row, length in zip(samples, batch.lengths.tolist(), strict=True):
            if self.rirs and random.random() < settings.room_share:
                row[:length] = self.rirs.reverberate(row[:length], random)
            if self.noises and random.random() < settings.background_share:
                snr_db = random.uniform(settings.lowest_snr, settings.highest_snr)
                row[:length] = self.noises.add(row[:length], snr_db, random)
        return batch._replace(samples=torch.from_numpy(samples).to(batch.samples.device))
