"""The n-gram language models that a run estimates from the training transcripts and the user's text."""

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

_MIN_BYTES_FOR_4_GRAM = 1_000_000
_CHARACTER_ORDER = 5
_SPACED_CHARACTER_ORDER = 6
_WORD_BOUNDARY = "|"  # the search takes this symbol for a space
_PIECE_CONTEXT_WORDS = 3
_MAX_PIECE_ORDER = 9
_MIN_OOV_RATE_FOR_PIECES = 0.01
_MAX_WORDS_FOR_PIECES = 3_000_000  # long n-grams of more would take many gigabytes to estimate
_SAMPLE_SENTENCES = 2000


class LmText:
    """The sentences in some files, normalised and tokenised as the neural `model` does.

    If a `normalizer` is given, a word LM can be estimated before the model exists.
    """

    def __init__(self, paths: Sequence[Path], model: Path, normalizer: Normalizer | None = None) -> None:
        self.paths = paths
        self.model = model
        self.normalizer = normalizer or load_normalizer(model)

    @cached_property
    def tokenizer(self) -> Tokenizer:
        return load_tokenizer(self.model)[0]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(read_sentences(path, self.normalizer) for path in self.paths)

    def word_ngram(self, spaceless: bool) -> NgramModel:
        """Estimate an n-gram of words. In a `spaceless` script, the model's pieces stand in for words."""
        order = 4 if sum(path.stat().st_size for path in self.paths) > _MIN_BYTES_FOR_4_GRAM else 3
        return self._estimate(order, self.tokenizer.units if spaceless else WORDS)

    def character_ngram(self) -> NgramModel:
        """Estimate an n-gram of characters, which suits a script without spaces and any vocabulary."""
        return NgramModel.estimate((list("".join(sentence.split())) for sentence in self), _CHARACTER_ORDER)

    def character_ngram_with_spaces(self) -> NgramModel:
        """Estimate an n-gram of characters and word boundaries, for a CTC head that writes characters."""
        sentences = (list(sentence.replace(" ", _WORD_BOUNDARY)) for sentence in self)
        return NgramModel.estimate(sentences, _SPACED_CHARACTER_ORDER)

    def piece_ngram(self) -> NgramModel:
        """Estimate an n-gram of the model's subword pieces, whose order spans about three words."""
        sample = " ".join(islice(self, _SAMPLE_SENTENCES))
        pieces_per_word = len(self.tokenizer.encode(sample)) / len(sample.split())
        order = min(round(_PIECE_CONTEXT_WORDS * pieces_per_word), _MAX_PIECE_ORDER)
        return self._estimate(order, self.tokenizer.units)

    def needs_subword_lm(self, dev: Path) -> bool:
        """Whether so many words of `dev` are out of vocabulary (OOV) that a subword LM is worth its cost."""
        vocabulary = Counter(word for sentence in self for word in sentence.split())
        dev_words = [word for sentence in read_sentences(dev, self.normalizer) for word in sentence.split()]
        oov_count = sum(word not in vocabulary for word in dev_words)
        return (
            oov_count > _MIN_OOV_RATE_FOR_PIECES * len(dev_words)
            and vocabulary.total() <= _MAX_WORDS_FOR_PIECES
        )

    def _estimate(self, order: int, units: Units) -> NgramModel:
        return NgramModel.estimate(map(units.split, self), order, units)
