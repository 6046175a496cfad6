"""The n-gram models that `e2e run` estimates from a corpus's transcripts and the user's text."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from e2e.data.sentences import read_sentences
from e2e.recognizers.loading import load_normalizer, load_tokenizer
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from lm.model import WORDS, Units
from lm.ngram.model import NgramModel

_UNKNOWN_SHARE = 0.01
_MOST_WORDS_IN_PIECES = 3_000_000  # long n-grams of more would take many gigabytes to estimate
_SAMPLE = 2000


class Texts:
    """The sentences of some files, spelled as the neural `model` does. Words need only its normaliser."""

    def __init__(self, paths: Sequence[Path], model: Path, normalizer: Normalizer | None = None) -> None:
        self.paths, self.model, self.normalizer = paths, model, normalizer or load_normalizer(model)

    @cached_property
    def tokenizer(self) -> Tokenizer:
        return load_tokenizer(self.model)[0]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(read_sentences(path, self.normalizer) for path in self.paths)

    def word_ngram(self, spaceless: bool) -> NgramModel:
        """In a script without spaces, pieces stand in for words."""
        order = 4 if sum(path.stat().st_size for path in self.paths) > 1_000_000 else 3
        return self._estimate(order, self.tokenizer.units if spaceless else WORDS)

    def letter_ngram(self) -> NgramModel:
        """For a script without spaces, and a model with any vocabulary."""
        return NgramModel.estimate((list("".join(sentence.split())) for sentence in self), 5)

    def piece_ngram(self) -> NgramModel:
        """Its n-grams span about three words."""
        sample = " ".join(islice(self, _SAMPLE))
        pieces_a_word = len(self.tokenizer.encode(sample)) / len(sample.split())
        return self._estimate(min(round(3 * pieces_a_word), 9), self.tokenizer.units)

    def need_pieces(self, dev: Path) -> bool:
        """Whether so many words of `dev` are new that an LM which can spell them is worth its cost."""
        known = Counter(word for sentence in self for word in sentence.split())
        spoken = [word for sentence in read_sentences(dev, self.normalizer) for word in sentence.split()]
        unknown = sum(word not in known for word in spoken)
        return unknown > _UNKNOWN_SHARE * len(spoken) and known.total() <= _MOST_WORDS_IN_PIECES

    def _estimate(self, order: int, units: Units) -> NgramModel:
        return NgramModel.estimate(map(units.split, self), order, units)
