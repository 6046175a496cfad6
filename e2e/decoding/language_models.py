"""The language models of a neural recogniser: opening them once, and finding each its place in a search."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import lm
from e2e.search.compatibility import check_language_model
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import BytePairs, Vocabulary
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

_MOST_REMEMBERED = 100_000


class TextRescorer:
    """An LM with units of its own, which can only score finished texts. Tuning meets each text many times."""

    def __init__(self, model: Any, normalizer: Normalizer) -> None:
        self.model, self.normalizer = model, normalizer
        self._known: dict[str, float] = {}

    def scores(self, texts: Sequence[str]) -> list[float]:
        # Ours learnt normalised text. A pretrained one has read everything but whole sentences in capitals.
        is_ours = not self.model.units.are_words
        texts = [self.normalizer(text) if is_ours else _as_prose(text) for text in texts]
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        new = sorted(set(texts) - self._known.keys())
        self._known.update(zip(new, self.model.text_scores(new), strict=True))
        return [self._known[text] for text in texts]


def _as_prose(text: str) -> str:
    return text.capitalize() if text.isupper() or text.islower() else text


def file_cache_key(name: str) -> tuple[str, int]:
    """A key for what was read from a file, which changes when the file does."""
    return name, Path(name).stat().st_mtime_ns if Path(name).exists() else 0


class FusionLms(NamedTuple):
    ngram: NgramModel | None = None
    neural: "NeuralModel | None" = None
    """Over the pieces that the search writes."""
    rescorer: TextRescorer | None = None


class LanguageModelCache:
    def __init__(self, normalizer: Normalizer, is_pretrained: bool) -> None:
        """A model that was trained here takes neural LMs of ours only over its own pieces."""
        self._normalizer, self._is_pretrained = normalizer, is_pretrained
        self._opened: dict[tuple[str, int], LanguageModel] = {}
        self._rescorers: dict[LanguageModel, TextRescorer] = {}

    def open(self, path: str | None) -> LanguageModel | None:
        if path is None:
            return None
        key = file_cache_key(path)
        if key not in self._opened:
            self._opened[key] = lm.load(path, self._normalizer)
        return self._opened[key]

    def choose(self, settings: SearchSettings, vocabulary: Vocabulary) -> FusionLms:
        first, second = self.open(settings.lm), self.open(settings.neural_lm)
        if second and (isinstance(second, NgramModel) or not isinstance(first, NgramModel | None)):
            raise InputError(
                "To use two language models, give the n-gram as --lm and the neural one as --neural-lm."
            )
        chosen = FusionLms()
        for path, model in ((settings.lm, first), (settings.neural_lm, second)):
            try:
                chosen = chosen._replace(**self._place(model, vocabulary)) if model else chosen
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
        return chosen

    def _place(self, model: LanguageModel, vocabulary: Vocabulary) -> dict[str, Any]:
        if isinstance(model, NgramModel):
            if not isinstance(vocabulary, BytePairs):  # bytes spell everything
                check_language_model(model, vocabulary.pieces)
            return {"ngram": model}
        if isinstance(vocabulary, Tokenizer) and model.units.fingerprint == vocabulary.units.fingerprint:
            return {"neural": model}
        if not (model.units.are_words or self._is_pretrained):
            raise InputError(
                "The LM is over another tokenizer's pieces. Train it with this model's tokenizer."
            )
        return {"rescorer": self._rescorers.setdefault(model, TextRescorer(model, self._normalizer))}
