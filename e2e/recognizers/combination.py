"""System combination of two recognisers. A network and an HMM seldom make the same mistake."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from rapidfuzz.distance import Levenshtein

from e2e.audio.reading import Clip, resample
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import with_parts
from e2e.decoding.hotword_spelling import hotword_spelling
from e2e.hypothesis import Hypothesis, Word, join_words
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

_DEFAULT_SECOND_WEIGHT = 0.45
_DEFAULT_HYBRID_WEIGHT = 0.5
_LATTICE_NBEST = 30
_BYTES_PER_WORD = 200  # a rough size in memory of each word of an n-best list
_TEXT_TERMS = ("lm", "length", "unknown")
_UNALIGNABLE_SCORE = -1e4  # finite, so that two such scores can be subtracted
_normalized = lru_cache(maxsize=10_000)(Normalizer())


@dataclass(frozen=True)
class PairedEncoding:
    """A clip as each of the two recognisers encodes it, with the second one's result."""

    first: Any
    second: Any
    second_hypothesis: Hypothesis
    acoustic_scores: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Both recognisers' forced-alignment scores of each text so far."""
    second_parts: dict[str, dict[str, float]] = field(default_factory=dict)
    """The terms of the second's score of each text so far. Tuning asks for the same texts again and again."""
    first_result: dict[SearchSettings, Hypothesis] = field(default_factory=dict)
    """The first's latest result, by its settings. Tuning the second's weight alone needs no new search."""

    @property
    def nbytes(self) -> int:
        words = sum(len(each.words) for each in self.second_hypothesis.nbest)
        return _BYTES_PER_WORD * words + sum(getattr(each, "nbytes", 0) for each in (self.first, self.second))


class SystemCombination(Recognizer[PairedEncoding]):
    """Two recognisers as one, combined by rescoring the stretches in which their words disagree.

    The result is the first one's words, with the second one's in each stretch where those score higher::

        (1 - second_weight) * first's acoustic score + second_weight * second's + the LM and length terms

    An LF-MMI hybrid HMM as the second offers its whole n-best list, and each recogniser's score then includes
    its own LM and length terms. With a GMM-HMM as the second, that rule makes slightly more errors.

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

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if settings.task == "translate":
            raise InputError("--task translate cannot be used with --second, which compares spoken words.")
        both = {"second": settings.second, "second_weight": settings.second_weight}
        default_weight = _DEFAULT_HYBRID_WEIGHT if self.second.is_lf_mmi_hybrid else _DEFAULT_SECOND_WEIGHT
        return (
            self.first.resolve(without_second(settings))
            .updated(**both)
            .with_defaults(second_weight=default_weight)
        )

    def with_settings(self, settings: SearchSettings) -> Recognizer:
        first = self.first.with_settings(without_second(settings))
        if not settings.second or settings.second != self.settings.second:
            return combined(first, settings)
        own = copy(self)  # it shares the second model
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
        settings = self.second.settings.updated(nbest=_LATTICE_NBEST if self.second.is_lf_mmi_hybrid else 1)
        second_hypotheses = self.second.decode(second_encodings, settings)
        return list(map(PairedEncoding, self.first.encode(clips), second_encodings, second_hypotheses))

    def decode(self, encoded: Sequence[PairedEncoding], settings: SearchSettings) -> list[Hypothesis]:
        settings = self.resolve(settings)
        found = self._first_results(encoded, without_second(settings))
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

    def _first_results(self, encoded: Sequence[PairedEncoding], settings: SearchSettings) -> list[Hypothesis]:
        """Run the first recogniser's search, except on the clips whose last search had the same settings."""
        new = [each for each in encoded if settings not in each.first_result]
        for each, found in zip(new, self.first.decode([each.first for each in new], settings), strict=True):
            each.first_result.clear()
            each.first_result[settings] = found
        return [each.first_result[settings] for each in encoded]

    def _combine(self, encoding: PairedEncoding, found: Hypothesis, settings: SearchSettings) -> Hypothesis:
        """Return `found` with those of the second recogniser's alternatives that raise its score."""
        if not settings.second_weight:
            return found
        ours = found.words
        kind = _InterpolatingScorer if self.second.is_lf_mmi_hybrid else _AcousticScorer
        scorer = kind(self.first, self.second, encoding, settings)
        second = encoding.second_hypothesis
        alternatives = {
            alternative.key: alternative
            for theirs in reversed(second.nbest or [second])
            for alternative in _disagreements(ours, theirs.words)
        }
        gains = [(scorer.gain(ours, each.applied_to(ours)), each) for each in alternatives.values()]
        taken: list[_Alternative] = []
        for gain, alternative in sorted(gains, key=lambda pair: -pair[0]):
            if gain > 0 and not any(map(alternative.touches, taken)):
                taken.append(alternative)
        if not taken:
            return found
        words = ours
        for alternative in sorted(taken, key=lambda each: -each.start):
            words = alternative.applied_to(words)
        best = replace(
            with_parts(found, scorer.parts(words)),
            text=join_words(words),
            words=_without_overlaps(words),
            tokens=(),
            nbest=(),
        )
        best = scorer.hotwords.as_typed(best)
        return replace(best, nbest=(best, *found.nbest[:-1])) if found.nbest else best


class _Alternative(NamedTuple):
    """The second recogniser's `words` for the stretch of the first one's from `start` to `end`."""

    start: int
    end: int
    words: tuple[Word, ...]

    @property
    def key(self) -> tuple[int, int, str]:
        return self.start, self.end, join_words(self.words)

    def applied_to(self, words: tuple[Word, ...]) -> tuple[Word, ...]:
        return words[: self.start] + self.words + words[self.end :]

    def touches(self, other: "_Alternative") -> bool:
        return self.start <= other.end and other.start <= self.end


class _AcousticScorer:
    """Scores hypotheses of one clip with both recognisers' acoustic models, and the first's LM."""

    def __init__(
        self, first: Recognizer, second: Recognizer, encoding: PairedEncoding, settings: SearchSettings
    ) -> None:
        self.second_weight = settings.second_weight or 0.0
        self.hotwords = hotword_spelling(settings.all_hotwords, first.normalizer, None)
        self._hotword_weight = settings.hotword_weight
        self._first_parts = cache(partial(_score_parts, first, encoding.first, without_second(settings)))
        self._first = first
        self._second = second
        self._encoding = encoding

    def gain(self, words: Sequence[Word], changed: Sequence[Word]) -> float:
        """Return how much higher `changed` scores than `words`, which are the first recogniser's result."""
        return sum(self.parts(changed).values()) - sum(self.parts(words).values())

    def parts(self, words: Sequence[Word]) -> dict[str, float]:
        """Return the weighted terms of the combined score."""
        text = join_words(words)
        encoding = self._encoding
        if text not in encoding.acoustic_scores:
            encoding.acoustic_scores[text] = (
                _acoustic_score(self._first, encoding.first, text),
                _acoustic_score(self._second, encoding.second, text),
            )
        first, second = encoding.acoustic_scores[text]
        text_parts = {name: part for name, part in self._first_parts(text).items() if name in _TEXT_TERMS}
        return text_parts | {
            "first": (1 - self.second_weight) * first,
            "second": self.second_weight * second,
            "hotwords": self._hotword_bonus(text),
        }

    def _hotword_bonus(self, text: str) -> float:
        return self._hotword_weight * len(list(self.hotwords.matches(self._first.normalizer(text))))


class _InterpolatingScorer(_AcousticScorer):
    """Interpolates the scores that the two recognisers' own searches would give, LMs included."""

    def gain(self, words: Sequence[Word], changed: Sequence[Word]) -> float:
        # Barring search errors, no text scores better for the first than its own result. So a change that
        # the second does not prefer cannot gain, and the first need not score it.
        if self._second_score(changed) <= self._second_score(words):
            return 0.0
        return super().gain(words, changed)

    def parts(self, words: Sequence[Word]) -> dict[str, float]:
        text = join_words(words)
        parts = {"hotwords": self._hotword_bonus(text)}
        for side, share, own_parts in (
            ("first", 1 - self.second_weight, self._first_parts(text)),
            ("second", self.second_weight, self._second_parts(text)),
        ):
            for name, part in own_parts.items():
                name = side if name == "acoustic" else name
                parts[name] = parts.get(name, 0.0) + (share * part if math.isfinite(part) else part)
        return parts

    def _second_score(self, words: Sequence[Word]) -> float:
        text = join_words(words)
        return sum(self._second_parts(text).values()) + self._hotword_bonus(text)

    def _second_parts(self, text: str) -> dict[str, float]:
        known = self._encoding.second_parts
        if text not in known:
            settings = self._second.resolve(self._second.settings)
            parts = _score_parts(self._second, self._encoding.second, settings, text)
            # The second's closed vocabulary limits its own search, and not the first's words.
            known[text] = {name: part for name, part in parts.items() if math.isfinite(part)}
        return known[text]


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


def _score_parts(
    recognizer: Recognizer, encoded: Any, settings: SearchSettings, text: str
) -> dict[str, float]:
    """Return the terms of a recogniser's score of any text, even one that it cannot align."""
    try:
        parts = recognizer.score_parts(encoded, recognizer.normalizer(text), settings)
    except InputError:
        return {"acoustic": _UNALIGNABLE_SCORE}
    return parts | {"acoustic": max(parts["acoustic"], _UNALIGNABLE_SCORE)}


def _disagreements(ours: Sequence[Word], theirs: tuple[Word, ...]) -> Iterator[_Alternative]:
    """Yield each stretch of `ours` that differs from `theirs`, with their words."""
    start = their_start = 0
    plain = ([_normalized(word.text) for word in words] for words in (ours, theirs))
    for end, their_end, shared in Levenshtein.opcodes(*plain).as_matching_blocks():
        if (start, their_start) != (end, their_end):
            yield _Alternative(start, end, theirs[their_start:their_end])
        start, their_start = end + shared, their_end + shared


def _without_overlaps(words: Sequence[Word]) -> tuple[Word, ...]:
    """Make the words' times rise, since the two recognisers may place a boundary differently."""
    times = np.maximum.accumulate([time for word in words for time in (word.start, word.end)]).tolist()
    return tuple(
        replace(word, start=a, end=b) for word, a, b in zip(words, times[::2], times[1::2], strict=True)
    )
