"""System combination of two recognisers. A network and an HMM seldom make the same mistake."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from rapidfuzz.distance import Levenshtein

import lm
from e2e.audio.reading import Clip, resample
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import with_parts
from e2e.decoding.hotword_spelling import HotwordSpelling, hotword_spelling
from e2e.hypothesis import Hypothesis, Word, join_words
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

_DEFAULT_SECOND_WEIGHT = 0.45
_UNALIGNABLE_SCORE = -1e4  # not -inf, so that the other recogniser can still choose between two such texts


@dataclass(frozen=True)
class PairedEncoding:
    """A clip as each of the two recognisers encodes it, with the second one's result."""

    first: Any
    second: Any
    second_hypothesis: Hypothesis
    acoustic_scores: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Both recognisers' scores of each text so far. Tuning asks for the same texts again and again."""

    @property
    def nbytes(self) -> int:
        return sum(getattr(each, "nbytes", 0) for each in (self.first, self.second))


class SystemCombination(Recognizer[PairedEncoding]):
    """Two recognisers as one, combined by rescoring the stretches in which their words disagree.

    The result is the first one's words, with the second one's in each stretch where those score higher::

        (1 - second_weight) * first's acoustic score + second_weight * second's + the LM and length terms

    The `settings` are those of the first recogniser. The second keeps its own.
    """

    kind = "seconded"  # as result.json has it

    def __init__(self, first: Recognizer, second: Recognizer) -> None:
        super().__init__(first.sample_rate, first.normalizer)
        self.first, self.second = first, second
        self.settings = first.settings
        self.origin = first.origin
        self.clip_seconds = first.clip_seconds
        self.longest_seconds = min(first.longest_seconds, second.longest_seconds)
        self.pools_speakers = first.pools_speakers or second.pools_speakers
        self.may_stop_early = first.may_stop_early
        self.padded_seconds = first.padded_seconds
        self._open_lm = lru_cache(maxsize=1)(lambda name: lm.load(name, self.normalizer))

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if settings.task == "translate":
            raise InputError("--task translate cannot be used with --second, which compares spoken words.")
        both = {"second": settings.second, "second_weight": settings.second_weight}
        return (
            self.first.resolve(without_second(settings))
            .updated(**both)
            .with_defaults(second_weight=_DEFAULT_SECOND_WEIGHT)
        )

    def with_settings(self, settings: SearchSettings) -> Recognizer:
        first = self.first.with_settings(without_second(settings))
        if not settings.second or settings.second != self.settings.second:
            return combined(first, settings)
        own = copy(self)  # it shares the second model and the opened LM
        own.first = first
        if settings.vad != self.second.settings.vad:
            own.second = self.second.with_settings(self.second.settings.updated(vad=settings.vad))
        own.settings = settings
        return own

    def describe_runtime(self) -> str | None:
        return self.first.describe_runtime()

    @property
    def selectable_languages(self) -> Sequence[str]:
        return self.first.selectable_languages

    def language_probabilities(self, encoded: PairedEncoding) -> dict[str, float] | None:
        return self.first.language_probabilities(encoded.first)

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        return self.first.tunable(without_second(settings)) | {"second_weight": (0.0, 0.8)}

    def encode(self, clips: Sequence[Clip]) -> list[PairedEncoding]:
        rates = self.sample_rate, self.second.sample_rate
        second_encodings = self.second.encode(
            [replace(clip, samples=resample(clip.samples, *rates)) for clip in clips]
        )
        second_hypotheses = self.second.decode(second_encodings, self.second.settings)
        return list(map(PairedEncoding, self.first.encode(clips), second_encodings, second_hypotheses))

    def decode(self, encoded: Sequence[PairedEncoding], settings: SearchSettings) -> list[Hypothesis]:
        settings = self.resolve(settings)
        found = self.first.decode([each.first for each in encoded], without_second(settings))
        return [self._combine(*pair, settings) for pair in zip(encoded, found, strict=True)]

    def align(self, encoded: PairedEncoding, text: str) -> Hypothesis:
        return self.first.align(encoded.first, text)

    def alignment_map(self, encoded: PairedEncoding, hypothesis: Hypothesis) -> AlignmentMap:
        return self.first.alignment_map(encoded.first, hypothesis)

    def save(self, path: str | Path) -> None:
        """Save the first recogniser. The settings name the second, as they name an LM."""
        self.first.save(path)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        (ours, arrays), (theirs, more) = self.first.state(), self.second.state()
        settings = self.second.settings.for_digest()
        # Stored tuning trials are found by a digest of this config, which must not depend on the machine.
        settings["device"] = "cpu"
        del settings["precision"]
        config = {"first": ours, "second": theirs, "settings": settings}
        return config, arrays | {f"second.{name}": array for name, array in more.items()}

    @classmethod
    def from_state(cls, *state: Any) -> NoReturn:
        raise TypeError("Each of the two is stored by itself.")

    def _combine(self, encoding: PairedEncoding, found: Hypothesis, settings: SearchSettings) -> Hypothesis:
        """Return `found` with the second recogniser's words in each disagreement that they win."""

        @cache
        def score(words: tuple[Word, ...]) -> float:
            return sum(self._score_terms(encoding, join_words(words), settings).values())

        ours = words = found.words
        for start, end, theirs in reversed(list(_disagreements(ours, encoding.second_hypothesis.words))):
            if settings.second_weight and score(ours[:start] + theirs + ours[end:]) > score(ours):
                words = words[:start] + theirs + words[end:]
        if words is ours:
            return found
        parts = self._score_terms(encoding, join_words(words), settings)
        best = replace(
            with_parts(found, parts),
            text=join_words(words),
            words=_without_overlaps(words),
            tokens=(),
            nbest=(),
        )
        best = self._hotwords(settings).as_typed(best)
        return replace(best, nbest=(best, *found.nbest[:-1])) if found.nbest else best

    def _hotwords(self, settings: SearchSettings) -> HotwordSpelling:
        return hotword_spelling(settings.all_hotwords, self.normalizer, None)

    def _score_terms(self, encoding: PairedEncoding, text: str, settings: SearchSettings) -> dict[str, float]:
        """Return the weighted terms of a text's combined score."""
        if text not in encoding.acoustic_scores:
            encoding.acoustic_scores[text] = (
                _acoustic_score(self.first, encoding.first, text),
                _acoustic_score(self.second, encoding.second, text),
            )
        first, second = encoding.acoustic_scores[text]
        share = settings.second_weight or 0
        weights = settings.term_weights()
        model = self._open_lm(settings.lm) if settings.lm else None
        text = self.normalizer(text)
        units = model.units.split(text) if model else text.split()
        parts = {
            "first": (1 - share) * first,
            "second": share * second,
            "length": weights["length"] * len(units),
        }
        parts["hotwords"] = weights["hotwords"] * len(list(self._hotwords(settings).matches(text)))
        if model and weights["lm"]:
            new = sum(len(unit) for unit in units if unit not in model)
            parts["lm"] = weights["lm"] * model.score(units)
            parts["unknown"] = -math.inf if new and settings.closed_vocabulary else -weights["unknown"] * new
        return parts


def combined(first: Recognizer, settings: SearchSettings) -> Recognizer:
    """Wrap `first` in a system combination if the settings name a second model."""
    from e2e.recognizers.loading import load_recognizer

    if not settings.second:
        if settings.second_weight is not None:
            raise InputError("--second-weight is the weight of a model that --second names.")
        return first
    # The second model chooses its own device, which for an HMM is the CPU, unless all must stay on the CPU.
    cpu_only = {"device": "cpu"} if settings.device == "cpu" else {}
    combination = SystemCombination(
        first, load_recognizer(settings.second, second=None, second_weight=None, vad=settings.vad, **cpu_only)
    )
    combination.settings = settings
    combination.resolve(settings)
    return combination


def without_second(settings: SearchSettings) -> SearchSettings:
    """Return the settings for the first recogniser by itself."""
    return settings.updated(second=None, second_weight=None)


def _acoustic_score(recognizer: Recognizer, encoded: Any, text: str) -> float:
    """Return the score of the text's forced alignment."""
    try:
        return recognizer.fit_of(encoded, recognizer.normalizer(text))
    except InputError:
        return _UNALIGNABLE_SCORE


def _disagreements(
    ours: Sequence[Word], theirs: tuple[Word, ...]
) -> Iterator[tuple[int, int, tuple[Word, ...]]]:
    """Yield the start and end of each stretch of `ours` that differs from `theirs`, with their words."""
    start = their_start = 0
    plain = ([Normalizer()(word.text) for word in words] for words in (ours, theirs))
    for end, their_end, shared in Levenshtein.opcodes(*plain).as_matching_blocks():
        if (start, their_start) != (end, their_end):
            yield start, end, theirs[their_start:their_end]
        start, their_start = end + shared, their_end + shared


def _without_overlaps(words: Sequence[Word]) -> tuple[Word, ...]:
    """Make the words' times rise, since the two recognisers may place a boundary differently."""
    times = np.maximum.accumulate([time for word in words for time in (word.start, word.end)]).tolist()
    return tuple(
        replace(word, start=a, end=b) for word, a, b in zip(words, times[::2], times[1::2], strict=True)
    )
