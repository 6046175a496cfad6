"""What makes a network's layers a head: their search and their alignment, in NumPy whatever runs them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.encoding import Encoding
from e2e.hypothesis import Hypothesis, Word
from e2e.search.attention.beam import Choices
from e2e.search.attention.scorers import Scorer
from e2e.search.internal_lm import InternalLm
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary
from lm.ngram.model import NgramModel

if TYPE_CHECKING:
    from torch import Tensor

    from e2e.models.objective import Objective
    from lm.neural.model import NeuralModel


class LossInputs(NamedTuple):
    """A batch to learn from. `progress` runs from 0 to 1 through training."""

    memory: "Tensor"  # [batch, frames, size]
    frames: "Tensor"
    tokens: "Tensor"  # [batch, tokens]
    counts: "Tensor"
    progress: float = 0.0
    language: str | None = None


@dataclass(frozen=True)
class SearchContext:
    """All that steers one search. The settings are resolved, and the LMs suit the head's vocabulary."""

    settings: SearchSettings
    normalizer: Normalizer
    heads: Mapping[str, "Head"]
    ngram: NgramModel | None = None
    neural: "NeuralModel | None" = None
    prior: InternalLm | None = None
    threads: int = 1

    @property
    def beam(self) -> int:
        return self.settings.beam or 1

    @property
    def neural_part(self) -> str:
        """The neural LM's name among a score's parts."""
        return "neural_lm" if self.settings.neural_lm else "lm"

    @property
    def text_options(self) -> dict[str, Any]:
        """For `Fusion`."""
        names = ("unknown_penalty", "closed_vocabulary", "hotwords", "hotword_weight")
        weights = self.settings.term_weights()
        options = {"lm_weight": weights["lm"], "length_bonus": weights["length"]}
        return options | {name: getattr(self.settings, name) for name in names}


@dataclass(frozen=True)
class Head(ABC):
    """`layers` read the encoder's frames, which are `frame_seconds` apart, and write in `vocabulary`."""

    layers: Any
    vocabulary: Vocabulary
    frame_seconds: float

    role: ClassVar[str]
    """The name of its search, and of its part of a score."""
    title: ClassVar[str]
    beam: ClassVar[int]
    lm_weight: ClassVar[float] = 0.5
    repays_lm: ClassVar[bool] = False
    """Whether the default length bonus gives back what an n-gram charges for an ordinary word."""
    ctc_weights: ClassVar[tuple[float, float, float]] = (0.1, 0.5, 0.9)
    """Beside a CTC head: the least worth trying, the default, and the most."""
    slow_search: ClassVar[bool] = False
    subtracts_prior: ClassVar[bool] = False
    """Whether it learns the transcripts, so that `prior_weight` can make room for an LM."""
    facts: ClassVar[tuple[str, ...]] = ()
    """The attributes of the layers that it reads, which are plain data. An export stores them."""

    def losses(self, lesson: LossInputs, objective: "Objective") -> "tuple[Tensor, Tensor]":
        """[batch] losses, each summed over its utterance, and which transcripts fit their audio."""
        return self.layers.losses(lesson, objective)

    def outputs(self, heard: Sequence[np.ndarray]) -> list[Any]:
        """What the other methods need of each clip, from the [rows, size] that the layers made of it."""
        return list(heard)

    @abstractmethod
    def search(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[Hypothesis]]:
        """Each clip's n-best list. Under the setting ``greedy``, the quickest search there is."""

    @abstractmethod
    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        """log P of each sentence, given the audio."""

    @abstractmethod
    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        """With their times and confidences. Raises InputError if they cannot fit the clip."""

    @abstractmethod
    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap: ...

    def texts(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[str]:
        """Only the best words of `search`, for heads that can then skip work."""
        return [best.text for best, *_ in self.search(encodings, guidance)]

    def draft(self, encoding: Encoding) -> list[int]:
        """A helper's quick guess at the clip's tokens."""
        raise NotImplementedError(f"{self.title} cannot help in another head's search")

    def scorer(
        self,
        batch: Sequence[Encoding],
        vocabulary: Vocabulary,
        choices: Choices,
        guidance: SearchContext,
    ) -> Scorer:
        """This head as a helper in another's label-synchronous search, which writes in `vocabulary`."""
        raise NotImplementedError(f"{self.title} cannot help in another head's search")

    def check_language(self, language: str) -> None:  # noqa: B027
        """Refuse a language that the layers cannot be told to write."""

    def spell(self, text: str) -> list[int]:
        """Tokens with a place for every word: a word that has no known letter is held by any letter."""
        vocabulary = self.vocabulary
        words = ("".join(filter(vocabulary.can_spell, word)) for word in text.split())
        stand_in = next((piece for piece in vocabulary.pieces if piece.isalpha() and len(piece) == 1), "")
        return vocabulary.encode(" ".join(word or stand_in or min(vocabulary.alphabet) for word in words))

    def _spellings(self, tokens: Sequence[int]) -> list[bytes]:
        return [self.vocabulary.spellings[token] for token in tokens]

    def _names(self, tokens: Sequence[int]) -> list[str]:
        return [each.decode(errors="replace").replace(" ", "▁") for each in self._spellings(tokens)]


def with_parts(hypothesis: Hypothesis, parts: Mapping[str, float]) -> Hypothesis:
    return replace(hypothesis, score=sum(parts.values()), parts=parts)
