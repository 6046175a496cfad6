"""The DTW template model as a `Recognizer`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

import lm
from e2e.audio.reading import Clip
from e2e.baselines.dtw.decoding import UnitPath, WordScoring, best_paths, confidence
from e2e.baselines.dtw.model import TemplateModel
from e2e.baselines.dtw.onepass import WordEndLattice, backtrack, one_pass, word_chain
from e2e.baselines.runtime import require_cpu_float32
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.registry import search_names
from e2e.frontend.classic import extract
from e2e.frontend.classic.endpoints import speech_span
from e2e.frontend.classic.spectrum import frame_shift_samples
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.runtime import Runtime
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.ngram.model import NgramModel
from lm.support.errors import InputError, abbreviated_list

_UNSUPPORTED_SETTINGS = (
    "ctc_weight",
    "prior_weight",
    "neural_lm",
    "closed_vocabulary",
    "hotwords",
    "rescore",
    "grammar",
    "hotwords_file",
    "task",
    "prompt",
)
_MAX_ALIGNMENT_CELLS = 10_000_000
"""The most frames times words in one forced alignment: about three minutes of speech."""
_DEFAULT_LM_WEIGHT = 0.5
_DEFAULT_BEAM_WITH_LM = 8
_CONFIDENCE_STEEPNESS = 10


@dataclass(frozen=True, eq=False)
class DtwEncodedClip:
    """One clip's transformed features, and its lattice once that is needed.

    The clip has `length` frames in all. `frames` is what end-point detection kept, from frame `first` on.
    It is empty for a clip without speech.
    """

    model: TemplateModel
    frames: np.ndarray
    first: int
    length: int

    @cached_property
    def lattice(self) -> WordEndLattice:
        """The result of matching the templates. All tuning trials share it, and alignment never needs it."""
        return self.model.match(self.frames)


class DtwRecognizer(Recognizer[DtwEncodedClip]):
    """A DTW template recogniser for isolated or connected words.

    The acoustic score is the negated cost of the warping path. A well-matched frame costs about 1.
    """

    kind = "dtw"

    def __init__(self, model: TemplateModel, sample_rate: int, normalizer: Normalizer) -> None:
        super().__init__(sample_rate, normalizer)
        self.model = model
        self.config = model.config
        self.pools_speakers = self.config.features.normalize == "speaker"
        self.frame_seconds = frame_shift_samples(sample_rate, self.config.features) / sample_rate
        self._lms: dict[str, NgramModel] = {}

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        # DTW has always taken any --device, and has run on the CPU all the same.
        require_cpu_float32(Runtime("cpu", settings.precision), "A DTW model")
        refused = [name for name in _UNSUPPORTED_SETTINGS if settings.changed().get(name)]
        if refused or settings.search in search_names():
            flag = refused[0].replace("_", "-") if refused else f"search {settings.search}"
            raise InputError(f"A DTW model cannot use --{flag}. Leave it out.")
        if settings.lm:
            self._open_lm(settings.lm)
            settings = settings.with_defaults(lm_weight=_DEFAULT_LM_WEIGHT, unknown_penalty=0.0)
        beam = _DEFAULT_BEAM_WITH_LM if settings.lm and settings.search != "greedy" else 1
        bonus = -self.config.word_penalty if self.config.connected else 0.0
        return settings.with_defaults(beam=beam, length_bonus=bonus)

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        ranges = {"lm_weight": (0.0, 2.0)} if settings.lm else {}
        if self.config.connected:
            ranges["length_bonus"] = (-6.0, 3.0)
        return ranges

    def encode(self, clips: Sequence[Clip]) -> list[DtwEncodedClip]:
        features = self.config.features
        rate = self.sample_rate
        return [
            DtwEncodedClip(
                self.model,
                (frames[:0] if self.is_silent(clip) else frames) @ self.model.transform,
                speech_span(clip.samples, rate, features).start,
                len(clip.samples) // frame_shift_samples(rate, features),
            )
            for clip, frames in zip(clips, extract(clips, rate, features), strict=True)
        ]

    def decode(self, encoded: Sequence[DtwEncodedClip], settings: SearchSettings) -> list[Hypothesis]:
        settings = self.resolve(settings)
        ngram = self._open_lm(settings.lm) if settings.lm and settings.lm_weight else None
        scoring = self._scoring(settings, ngram)
        table = ngram.table if ngram else None
        results = []
        for clip in encoded:
            by_text: dict[str, Hypothesis] = {}
            for path in best_paths(clip.lattice, scoring, table, settings.beam or 1, settings.nbest) or [[]]:
                hypothesis = self._hypothesis(clip, path, settings, ngram)
                by_text.setdefault(hypothesis.text, hypothesis)
            ranked = tuple(by_text.values())
            results.append(replace(ranked[0], nbest=ranked if settings.nbest > 1 else ()))
        return results

    def align(self, encoded: DtwEncodedClip, text: str) -> Hypothesis:
        """Return the word times of `text`, by one-pass DTW through its words' templates in order."""
        words = text.split()
        frames = encoded.frames
        if missing := sorted(set(words) - self.model.templates.keys()):
            raise InputError(
                f"The DTW model has no template of {abbreviated_list(missing)}. Align with another model."
            )
        if len(words) * len(frames) > _MAX_ALIGNMENT_CELLS:
            raise InputError(f"{len(words):,} words are too many for one DTW alignment. Cut the recording.")
        if not words and len(frames) == 0:
            return Hypothesis("")
        chain = word_chain([self.model.templates[word] for word in words], self.model.silence)
        lattice = one_pass(frames, chain, self.config.distance, self.config.warp_penalty)
        # The last word, or the silence after it, ends the clip.
        cost = np.inf
        if len(frames):
            final_units = range(2 * len(words) + 1)[-2:]
            cost, final = min((float(lattice.totals[-1, unit]), unit) for unit in final_units)
        if cost == np.inf:
            raise InputError(f"The clip holds too little speech for {len(words)} words. Check the text.")
        aligned_words = []
        for last, unit in backtrack(lattice, chain, final):
            if unit % 2 == 0:  # silence
                continue
            start = int(lattice.starts[last, unit])
            word_confidence = _alignment_confidence(float(lattice.costs[last, unit]) / (last + 1 - start))
            aligned_words.append(self.timed(words[unit // 2], encoded, start, last + 1, word_confidence))
        return Hypothesis(" ".join(words), -cost, {"acoustic": -cost}, tuple(aligned_words))

    def score_parts(self, encoded: DtwEncodedClip, text: str, settings: SearchSettings) -> dict[str, float]:
        ngram = self._open_lm(settings.lm) if settings.lm else None
        return {"acoustic": self.fit_of(encoded, text)} | _text_parts(text.split(), settings, ngram)

    def alignment_map(self, encoded: DtwEncodedClip, hypothesis: Hypothesis) -> AlignmentMap:
        weights = np.zeros((len(hypothesis.words), encoded.length), np.float32)
        for row, word in zip(weights, hypothesis.words, strict=True):
            row[round(word.start / self.frame_seconds) : round(word.end / self.frame_seconds)] = 1
        return AlignmentMap("DTW", weights, [word.text for word in hypothesis.words])

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return self.model.state()

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        return cls(TemplateModel.from_state(config, arrays), sample_rate, normalizer)

    def _open_lm(self, path: str) -> NgramModel:
        if path not in self._lms:
            model = lm.load(path, self.normalizer)
            if not isinstance(model, NgramModel) or not model.units.are_words:
                raise InputError(
                    f"{path}: a DTW model needs an n-gram over words. Make one with e2e lm ngram."
                )
            if not any(word in model for word in self.model.words):
                raise InputError(f"{path}: has none of the model's words. Is it for another language?")
            self._lms[path] = model
        return self._lms[path]

    def _scoring(self, settings: SearchSettings, ngram: NgramModel | None) -> WordScoring:
        bonuses = np.full(len(self.model.words), settings.length_bonus, np.float64)
        if ngram is None:
            return WordScoring(bonuses, np.zeros(0, np.int64))
        ids = np.array([*map(ngram.index, self.model.words), ngram.end], np.int64)
        bonuses[ids[:-1] == ngram.unknown] -= settings.unknown_penalty or 0.0
        return WordScoring(bonuses, ids, ngram.start_state, settings.lm_weight or 0.0)

    def _hypothesis(
        self, clip: DtwEncodedClip, path: UnitPath, settings: SearchSettings, ngram: NgramModel | None
    ) -> Hypothesis:
        """Return a lattice path as a hypothesis, without the words that the rejection threshold drops."""
        lattice = clip.lattice
        vocabulary = self.model.words
        reject = self.config.reject
        words = []
        for last, unit in path:
            if unit >= len(vocabulary):  # silence
                continue
            start = int(lattice.starts[last, unit])
            end = last + 1 if self.config.connected else len(clip.frames)
            if reject is None or lattice.costs[last, unit] <= reject * (end - start):
                words.append(self.timed(vocabulary[unit], clip, start, end, confidence(lattice, last, unit)))
        texts = [word.text for word in words]
        parts = {"acoustic": -sum((float(lattice.costs[last, unit]) for last, unit in path), 0.0)}
        parts |= _text_parts(texts, settings, ngram)
        return Hypothesis(" ".join(texts), sum(parts.values()), parts, tuple(words))

    def timed(self, text: str, clip: DtwEncodedClip, start: int, end: int, certainty: float) -> Word:
        """Return the word that covers `clip.frames[start:end]`, with times in seconds and a confidence."""
        seconds = self.frame_seconds
        return Word(
            text, round((clip.first + start) * seconds, 6), round((clip.first + end) * seconds, 6), certainty
        )


def _alignment_confidence(cost: float) -> float:
    """Return an aligned word's confidence from its cost per frame. A cost of 1 gives 0.5."""
    return 1 / (1 + cost**_CONFIDENCE_STEEPNESS)


def _text_parts(words: Sequence[str], settings: SearchSettings, ngram: NgramModel | None) -> dict[str, float]:
    """Return the weighted terms of a score that do not depend on the audio."""
    parts = {"length": (settings.length_bonus or 0.0) * len(words)}
    if ngram:
        parts["lm"] = (settings.lm_weight or 0.0) * ngram.score(words)
        parts["unknown"] = -(settings.unknown_penalty or 0.0) * sum(word not in ngram for word in words)
    return parts
