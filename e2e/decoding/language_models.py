"""The language models of a neural recogniser: loading each once, and finding its role in a search."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import lm
from e2e.search.compatibility import check_language_model
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import ByteLevelBpeVocabulary, SubwordVocabulary, Vocabulary
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

_MAX_CACHED_TEXTS = 100_000


class TextRescorer:
    """N-best rescoring by an LM whose tokens are not the search's, so that it can score only whole texts.

    Scores are cached, since tuning meets each text many times.
    """

    def __init__(self, model: Any, normalizer: Normalizer) -> None:
        self.model = model
        self.normalizer = normalizer
        self._cache: dict[str, float] = {}

    def scores(self, texts: Sequence[str]) -> list[float]:
        # An LM that was trained here has learnt normalised text, and a pretrained one has learnt prose.
        was_trained_here = not self.model.units.are_words
        texts = [self.normalizer(text) if was_trained_here else _as_prose(text) for text in texts]
        if len(self._cache) > _MAX_CACHED_TEXTS:
            self._cache.clear()
        new = sorted(set(texts) - self._cache.keys())
        self._cache.update(zip(new, self.model.text_scores(new), strict=True))
        return [self._cache[text] for text in texts]


def _as_prose(text: str) -> str:
    """Capitalise a text that is all in one case, as the text that pretrained LMs have read is."""
    return text.capitalize() if text.isupper() or text.islower() else text


def file_cache_key(name: str) -> tuple[str, int]:
    """Return a key for what was read from a file, which changes when the file does."""
    return name, Path(name).stat().st_mtime_ns if Path(name).exists() else 0


class FusionLms(NamedTuple):
    """The LMs of one search, by their roles."""

    ngram: NgramModel | None = None
    """An n-gram for shallow fusion."""
    neural: "NeuralModel | None" = None
    """A neural LM for shallow fusion, over the pieces that the search writes."""
    rescorer: TextRescorer | None = None
    """A neural LM over other tokens, for n-best rescoring."""


class LanguageModelCache:
    """The LMs that a recogniser has loaded."""

    def __init__(self, normalizer: Normalizer, is_pretrained: bool) -> None:
        """Unless the recogniser `is_pretrained`, a neural LM of ours must be over its own pieces."""
        self._normalizer = normalizer
        self._is_pretrained = is_pretrained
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
        """Load the LMs that the settings name, and give each its role in a search over `vocabulary`."""
        first, second = self.open(settings.lm), self.open(settings.neural_lm)
        if second and (isinstance(second, NgramModel) or not isinstance(first, NgramModel | None)):
            raise InputError(
                "To use two language models, give the n-gram as --lm and the neural one as --neural-lm."
            )
        chosen = FusionLms()
        for path, model in ((settings.lm, first), (settings.neural_lm, second)):
            try:
                chosen = chosen._replace(**self._role_of(model, vocabulary)) if model else chosen
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
        return chosen

    def _role_of(self, model: LanguageModel, vocabulary: Vocabulary) -> dict[str, Any]:
        """Return the field of `FusionLms` that the model fills."""
        if isinstance(model, NgramModel):
            # A pretrained model's written text is normalised before the LM reads it.
            if not isinstance(vocabulary, ByteLevelBpeVocabulary | SubwordVocabulary):
                check_language_model(model, vocabulary.pieces)
            return {"ngram": model}
        if isinstance(vocabulary, Tokenizer) and model.units.fingerprint == vocabulary.units.fingerprint:
            return {"neural": model}
        if not (model.units.are_words or self._is_pretrained):
            raise InputError(
                "The LM is over another tokenizer's pieces. Train it with this model's tokenizer."
            )
        return {"rescorer": self._rescorers.setdefault(model, TextRescorer(model, self._normalizer))}
