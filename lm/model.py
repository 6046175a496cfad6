"""The interface of every language model, and the units that it predicts."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sentencepiece import SentencePieceProcessor


def fingerprint(pieces: Sequence[str]) -> str:
    """Return a short hash that identifies a tokenizer by its pieces, in the order of their ids."""
    return hashlib.sha256("\n".join(pieces).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Units:
    """The units of an LM: words, or the subword pieces of the serialised SentencePiece model `tokenizer`."""

    tokenizer: bytes | None = None

    @cached_property
    def _processor(self) -> "SentencePieceProcessor":
        from sentencepiece import SentencePieceProcessor

        return SentencePieceProcessor(model_proto=self.tokenizer)

    @property
    def are_words(self) -> bool:
        return self.tokenizer is None

    @cached_property
    def pieces(self) -> tuple[str, ...]:
        """The subword pieces in the order of their ids. A word LM has none."""
        if self.are_words:
            return ()
        return tuple(self._processor.id_to_piece(list(range(self._processor.get_piece_size()))))

    @property
    def fingerprint(self) -> str | None:
        return None if self.are_words else fingerprint(self.pieces)

    def split(self, sentence: str) -> list[str]:
        """Split a normalised sentence into words or pieces."""
        if self.are_words:
            return sentence.split()
        return [self.pieces[token] for token in self._processor.encode(sentence)]


WORDS = Units()


class LanguageModel(ABC):
    """A model that gives natural-log probabilities to sentences of `units`."""

    units: Units

    @abstractmethod
    def unit_scores(self, units: Sequence[str]) -> list[float]:
        """Return log P of each unit given ``<s>`` and the units before it, followed by log P of ``</s>``."""

    @abstractmethod
    def __contains__(self, unit: str) -> bool:
        """Whether the unit is in the vocabulary."""

    def has_seen(self, units: Sequence[str]) -> bool:
        """Whether the sentence seems to have been in the training text. False if the model cannot tell."""
        return False

    def score(self, units: Sequence[str]) -> float:
        """Return log P of a sentence, from ``<s>`` through ``</s>``."""
        return sum(self.unit_scores(units))

    def text_scores(self, texts: Sequence[str]) -> list[float]:
        """Return the `score` of each normalised text. Neural models compute these in batches."""
        return [self.score(self.units.split(text)) for text in texts]
