"""The statistics of a training set, from which a run chooses its network, its baselines and its plan."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2e.baselines.hmm.config import LF_MMI_MIN_HOURS
from e2e.data.manifest import Utterance
from e2e.pipeline.systems import SystemId
from e2e.text.normalizer import is_spaceless

_SAMPLE_UTTERANCES = 2000
_MIN_STEPS_PER_EPOCH = 40
_CLOSED_VOCABULARY_MAX_WORDS = 300
_CLOSED_VOCABULARY_MAX_UNSEEN_SHARE = 0.01
_HMM_MAX_HOURS = 20


@dataclass(frozen=True)
class CorpusProfile:
    utterances: Sequence[Utterance]

    @cached_property
    def seconds(self) -> float:
        return total_seconds(self.utterances)

    @property
    def hours(self) -> float:
        return self.seconds / 3600

    @property
    def mean_clip_seconds(self) -> float:
        return self.hours * 3600 / len(self.utterances)

    @cached_property
    def sample(self) -> Sequence[Utterance]:
        """Evenly spaced utterances, which stand for the corpus where reading all of it would be slow."""
        return self.utterances[:: len(self.utterances) // _SAMPLE_UTTERANCES + 1]

    @cached_property
    def word_counts(self) -> Counter[str]:
        return Counter(word for utterance in self.utterances for word in utterance.text.split())

    @cached_property
    def alphabet(self) -> set[str]:
        return set("".join(self.word_counts))

    @property
    def has_many_speakers(self) -> bool:
        """Whether there are more than two speakers, or the manifest does not name them."""
        speakers = {utterance.speaker for utterance in self.utterances}
        return None in speakers or len(speakers) > 2

    @cached_property
    def is_spaceless(self) -> bool:
        """Whether the script puts no spaces between words, as Chinese does."""
        return is_spaceless("".join(utterance.text for utterance in self.sample))

    @cached_property
    def has_closed_vocabulary(self) -> bool:
        """Whether there are few words, and by the Good-Turing estimate hardly any unseen ones."""
        counts = self.word_counts
        singletons = sum(count == 1 for count in counts.values())
        return (
            len(counts) <= _CLOSED_VOCABULARY_MAX_WORDS
            and singletons < _CLOSED_VOCABULARY_MAX_UNSEEN_SHARE * counts.total()
        )

    @property
    def suits_hmm(self) -> bool:
        """Whether an HMM can model the corpus's words, and trains on it within minutes."""
        return self.hours <= _HMM_MAX_HOURS and not self.is_spaceless

    @property
    def suits_hybrid_hmm(self) -> bool:
        """Whether the network should also train as a hybrid HMM, which gains most on an open vocabulary."""
        return self.suits_hmm and self.hours >= LF_MMI_MIN_HOURS and not self.has_closed_vocabulary

    @property
    def baselines(self) -> list[SystemId]:
        """The classic recognisers that suit the corpus. DTW suits isolated words."""
        baselines = []
        if self.suits_hmm:
            baselines.append(SystemId.HMM)
        if self.has_closed_vocabulary and self.word_counts.total() <= len(self.utterances):
            baselines.append(SystemId.DTW)
        return baselines

    def batch_seconds(self, minimum: int, maximum: int) -> int:
        """Return the seconds of audio in a batch. A corpus of minutes needs small ones, for enough steps."""
        return round(np.clip(self.hours * 3600 / _MIN_STEPS_PER_EPOCH, minimum, maximum))


def total_seconds(utterances: Sequence[Utterance]) -> float:
    return sum(utterance.duration or 0 for utterance in utterances)
