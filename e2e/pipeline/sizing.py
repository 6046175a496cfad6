"""A recipe for a corpus that has none, from its hours, speakers, clips, vocabulary and speaking rate."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from e2e.audio.reading import audio_info
from e2e.data.manifest import Utterance
from e2e.text.normalizer import is_spaceless
from e2e.text.tokenizer import Tokenizer, TokenizerConfig

_SAMPLE = 2000  # utterances that stand for the corpus where reading all would be slow
_SMALL_VOCABULARY = 300
_HOP = 0.02
_FEWEST_STEPS = 40  # in an epoch
_EPOCHS = {0.15: 100, 0.63: 32, 2: 30, 10: 28, 100: 20}  # by hours of speech
_LONGER_IN_NOISE = 3  # a small corpus needs that, or the noise costs accuracy on clean speech
_FEWEST_EPOCHS, _PACE = 12, 400  # a laptop trains a million parameters on so many seconds of speech a second
_DECODER = {
    "decoder": {"class_path": "e2e.models.TransformerDecoder", "init_args": {"width": 64, "blocks": 1}},
    "objective": {"ctc_weight": 0.7, "guided_attention": 0.5},
}


class _Size(NamedTuple):
    """The model for up to so many `hours`. It has `merges` more pieces than characters, and on an open
    vocabulary a transducer whose `joiner` is so wide, or none."""

    hours: float
    mels: int
    merges: int
    width: int
    blocks: int
    heads: int
    kernel: int
    attend_every: int
    dropout: float
    batch_seconds: int
    lr: float
    weight_decay: float
    joiner: int

    @property
    def millions(self) -> float:
        """Of parameters, roughly."""
        return 13e-6 * self.blocks * self.width**2


# The second and the fourth are the encoders of the AN4 and ten-hour recipes. The others follow their trend.
_SIZES = (
    _Size(0.5, 40, 12, 96, 4, 2, 5, 4, 0.1, 40, 0.009, 0.15, 0),
    _Size(2, 40, 49, 96, 4, 2, 5, 2, 0.1, 40, 0.009, 0.15, 96),
    _Size(5, 48, 49, 128, 5, 2, 7, 3, 0.05, 60, 0.007, 0.12, 128),
    _Size(20, 48, 49, 160, 6, 2, 9, 3, 0.0, 100, 0.005, 0.1, 160),
    _Size(150, 64, 200, 224, 10, 4, 15, 2, 0.0, 200, 0.003, 0.1, 224),
    _Size(float("inf"), 80, 1000, 320, 12, 5, 15, 1, 0.0, 320, 0.002, 0.05, 320),
)


@dataclass(frozen=True)
class Profile:
    """What the training set is like."""

    utterances: Sequence[Utterance]

    @cached_property
    def hours(self) -> float:
        return sum(utterance.duration or 0 for utterance in self.utterances) / 3600

    @property
    def clip_seconds(self) -> float:
        return self.hours * 3600 / len(self.utterances)

    def batch_seconds(self, least: int, most: int) -> int:
        """A corpus of minutes would get too few steps from full batches."""
        return round(np.clip(self.hours * 3600 / _FEWEST_STEPS, least, most))

    @property
    def has_many_voices(self) -> bool:
        """Or does not say who speaks."""
        speakers = {utterance.speaker for utterance in self.utterances}
        return None in speakers or len(speakers) > 2

    @cached_property
    def sample(self) -> Sequence[Utterance]:
        return self.utterances[:: len(self.utterances) // _SAMPLE + 1]

    @cached_property
    def words(self) -> Counter[str]:
        return Counter(word for utterance in self.utterances for word in utterance.text.split())

    @cached_property
    def alphabet(self) -> set[str]:
        return set("".join(self.words))

    @property
    def spaceless(self) -> bool:
        return is_spaceless("".join(utterance.text for utterance in self.sample))

    @property
    def closed_vocabulary(self) -> bool:
        """Few words, and by the Good-Turing estimate hardly any still to be met."""
        once = sum(count == 1 for count in self.words.values())
        return len(self.words) <= _SMALL_VOCABULARY and once < 0.01 * self.words.total()

    @property
    def baselines(self) -> list[str]:
        """The classic recognisers that suit the corpus and take only minutes on it."""
        isolated = self.closed_vocabulary and self.words.total() <= len(self.utterances)
        return ["hmm"] * (self.hours <= 20 and not self.spaceless) + ["dtw"] * isolated


def choose_recipe(
    profile: Profile, streaming: bool = False, seconds: float | None = None, noisy: bool = False
) -> dict[str, Any]:
    """`seconds` is a time limit on a CPU, where a smaller model that learns for longer is the better.
    `noisy` training adds noise or rooms."""
    fitting = 1 + next(number for number, size in enumerate(_SIZES) if profile.hours <= size.hours)
    affordable = (seconds or math.inf) * _PACE / (_FEWEST_EPOCHS * 3600 * max(profile.hours, 1e-3))
    size = next(
        each for each in reversed(_SIZES[:fitting]) if each.millions <= max(affordable, _SIZES[0].millions)
    )
    small, is_taught = size.width == _SIZES[0].width, "hmm" in profile.baselines
    augmentation = _augmentation(profile, is_taught)
    pieces = _pieces(profile, size)
    texts = profile.words if profile.closed_vocabulary else (each.text for each in profile.sample)
    tokenizer = Tokenizer.train(texts, pieces.kind, pieces.size, quiet=True)
    rate = int(median(audio_info(utterance.audio).sample_rate for utterance in profile.sample[::20]))
    epochs = round(np.interp(np.log(max(profile.hours, 1e-3)), np.log(list(_EPOCHS)), list(_EPOCHS.values())))
    epochs *= _LONGER_IN_NOISE if noisy and small else 1
    encoder = {
        "width": size.width,
        "blocks": size.blocks,
        "heads": size.heads,
        "kernel": size.kernel,
        "subsampling": _subsampling(profile, tokenizer, augmentation["tempo"]),
        "attend_every": size.attend_every,
        "dropout": size.dropout,
        "patch_filters": 64,
        "reach": 0 if profile.closed_vocabulary else 40,
        "streaming": streaming,
    }
    return {
        "auto_precision": not small,  # the smallest model gains nothing from bfloat16
        "trainer": {"max_epochs": epochs, "check_val_every_n_epoch": max(1, epochs // 8)},
        "model": {
            "frontend": {"sample_rate": min(rate, 16000), "mels": size.mels, "window": 0.032, "hop": _HOP},
            "tokenizer": {"kind": pieces.kind, "size": len(tokenizer)},
            "encoder": {"class_path": "e2e.models.Conformer", "init_args": encoder},
            "augmentation": augmentation,
            "optimization": {"lr": size.lr, "weight_decay": size.weight_decay},
            **_heads(profile, size, streaming),
        },
        "data": {
            "batch_seconds": profile.batch_seconds(10, size.batch_seconds),
            "join": 0.4 if small and not is_taught else 0.0,
            "hmm": "auto" if is_taught else None,
        },
    }


def _heads(profile: Profile, size: _Size, streaming: bool) -> dict[str, Any]:
    """What joins CTC. A transducer's search scores every piece for every prefix, which is slow where
    thousands of characters are the pieces."""
    if profile.closed_vocabulary:
        return _transducer(hidden=96) if streaming else _DECODER
    if profile.spaceless or not size.joiner:
        return {}
    objective = {"ctc_weight": 0.25, "frame_weight": 0.4, "band": 4}
    return _transducer(hidden=size.joiner, dropout=size.dropout) | {"objective": objective}


def _transducer(**arguments: float) -> dict[str, Any]:
    return {"decoder": {"class_path": "e2e.models.Transducer", "init_args": arguments}}


def _augmentation(profile: Profile, is_taught: bool) -> dict[str, float]:
    """Lists and commands are said at very different rates, and running speech at much the same."""
    is_listed = profile.closed_vocabulary
    return {
        "tempo": 0.6 if is_listed else 0.2,
        "warp": 0.08 if not profile.has_many_voices else 0.18 if is_listed else 0.15,
        "noise": 0.3 if is_listed else 0.2,
        "time_masks": 2 if profile.hours <= 5 else 3,
        "time_width": 4 if profile.hours <= 2 else 6,
        "recut": (0.5 if is_listed else 0.8) * is_taught,
        "recut_seconds": round(np.clip(2 * profile.clip_seconds, 3, 8)),
    }


def _pieces(profile: Profile, size: _Size) -> TokenizerConfig:
    if profile.closed_vocabulary:
        return TokenizerConfig("bpe", 100 + 2 * len(profile.words))
    if profile.spaceless:
        return TokenizerConfig("char")
    return TokenizerConfig("bpe", len(profile.alphabet) + 4 + size.merges)


def _subsampling(profile: Profile, tokenizer: Tokenizer, tempo: float) -> int:
    """The most that leaves CTC room in all but the fastest hundredth of the utterances, even sped up."""
    tokens_a_frame = [
        len(tokenizer.encode(each.text)) / ((each.duration or 0) / _HOP + 1) for each in profile.sample
    ]
    fast = np.quantile(tokens_a_frame, 0.99) * (1 + tempo)
    return next((factor for factor in (3, 2) if factor * fast <= 0.95), 1)
