"""The input of transformers' CTC models: the samples themselves, or the model's own features."""

from typing import Any, cast

import torch
from torch import Tensor

from e2e.frontend.base import Frontend
from e2e.frontend.padding import pad
from lm.support.errors import InputError

MIN_CLIP_SECONDS = 0.2  # these models' convolutions fail on a shorter clip


class Waveform(Frontend):
    """The raw waveform as features. With `normalize`, each clip gets mean 0 and variance 1."""

    output_size = 1

    def __init__(self, sample_rate: int, normalize: bool) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.hop_seconds = 1 / sample_rate
        self.normalize = normalize

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        clips = unpadded_clips(samples, lengths, self.sample_rate)
        if self.normalize:
            clips = [(clip - clip.mean()) / (clip.var(correction=0) + 1e-7).sqrt() for clip in clips]
        return pad([clip[:, None] for clip in clips])


class Extractor(Frontend):
    """A feature extractor of transformers, from its `settings`."""

    def __init__(self, settings: dict[str, Any]) -> None:
        import transformers

        super().__init__()
        kind = getattr(transformers, str(settings.get("feature_extractor_type")), None)
        if not (isinstance(kind, type) and issubclass(kind, transformers.SequenceFeatureExtractor)):
            raise InputError(
                f"transformers has no feature extractor {settings.get('feature_extractor_type')}."
            )
        self.extractor = cast(Any, kind.from_dict(dict(settings)))
        self.sample_rate = self.extractor.sampling_rate
        one, two = (self._features(torch.linspace(-1, 1, n * self.sample_rate)) for n in (1, 2))
        self.hop_seconds = 1 / (len(two) - len(one))
        self.output_size = one.shape[1]

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        clips = unpadded_clips(samples, lengths, self.sample_rate)
        return pad([self._features(clip).to(samples.device) for clip in clips])

    def _features(self, clip: Tensor) -> Tensor:
        batch = self.extractor(clip.cpu().numpy(), sampling_rate=self.sample_rate, return_tensors="pt")
        features = batch[self.extractor.model_input_names[0]][0]
        return features[: int(batch["attention_mask"].sum())] if "attention_mask" in batch else features


def unpadded_clips(samples: Tensor, lengths: Tensor, sample_rate: int) -> list[Tensor]:
    """Split a padded batch into its clips, and pad any that is too short for the model."""
    shortest = round(MIN_CLIP_SECONDS * sample_rate)
    return [
        torch.nn.functional.pad(row[:length].float(), (0, max(0, shortest - length)))
        for row, length in zip(samples, lengths.tolist(), strict=True)
    ]
