"""Keyword search in recordings of any length, with a recogniser of any kind."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from e2e.audio.recording import Recording, open_recording
from e2e.decoding.ctc import CtcDecoding
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.phrases import DEFAULT_THRESHOLD, Keyword, Spotter, TextIndex, suppress_overlaps
from e2e.keywords.spotters import CtcSpotter, RescoringSpotter
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination
from e2e.recognizers.neural import NeuralRecognizer
from e2e.transcription.packing import Window
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError, abbreviated_list

# The baselines are imported on demand, since an exported model may run without SciPy.
if TYPE_CHECKING:
    from e2e.baselines.dtw.recognizer import DtwRecognizer
    from e2e.baselines.hmm.recognizer import HmmRecognizer
    from e2e.keywords.examples import ExampleSpotter

_MIN_THRESHOLD = 0.001


class KeywordSearch:
    """A keyword spotter for a fixed set of words and phrases.

    Args:
        recognizer: The model, whose search settings are used.
        keywords: The words and phrases to find. Case and punctuation do not matter.
        examples: For query by example with a DTW model: pairs of a keyword and an audio file that says it.
        threshold: The lowest confidence of a hit, from 0 to 1.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        keywords: Iterable[str] = (),
        examples: Iterable[tuple[str, str | Path]] = (),
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        if not 0 <= threshold <= 1:
            raise InputError(f"The threshold is a confidence from 0 to 1, not {threshold}.")
        texts = dict.fromkeys([keywords] if isinstance(keywords, str) else keywords)
        examples = list(examples)
        if not texts and not examples:
            raise InputError("There is nothing to search for. Give a keyword.")
        self._recognizer = recognizer
        self._threshold = max(threshold, _MIN_THRESHOLD)
        language = recognizer.settings.language
        self._keywords = [Keyword.of(text, recognizer.normalizer, language) for text in texts]
        self._spotter = _choose_spotter(recognizer, self._keywords) if texts else None
        self._example_spotter = _example_spotter(recognizer, examples) if examples else None
        clip_seconds = recognizer.clip_seconds
        if self._example_spotter:
            clip_seconds = max(clip_seconds, self._example_spotter.longest_example_seconds)
        self._transcriber = Transcriber(recognizer, clip_seconds=clip_seconds)

    def find(self, audio: Any, sample_rate: int | None = None) -> list[Word]:
        """Return the hits in a file, or in samples at `sample_rate`, in order of time.

        A hit's `text` is the keyword as it was given, and its times are seconds from the recording's start.
        """
        recording = audio if isinstance(audio, Recording) else open_recording(audio, sample_rate)
        hits: list[Word] = []

        def spot(windows: Sequence[Window]) -> list[Hypothesis]:
            hypotheses = []
            for window, encoded in zip(windows, self._recognizer.encode(windows), strict=True):
                hypothesis, found = self._spot(encoded)
                hypotheses.append(hypothesis)
                hits.extend(window.locate(hit)[1] for hit in found)
            return hypotheses

        transcript = self._transcriber.transcribe(recording, spot, notify=False)
        return suppress_overlaps([*hits, *self._hits_across_cuts(transcript)])

    def _spot(self, encoded: Any) -> tuple[Hypothesis, list[Word]]:
        """Return a window's best hypothesis, and its hits that reach the threshold."""
        hypothesis, hits = self._spotter(encoded) if self._spotter else (Hypothesis(""), [])
        if self._example_spotter:
            hits += self._example_spotter.hits(encoded)
        return hypothesis, suppress_overlaps(hit for hit in hits if hit.confidence >= self._threshold)

    def _hits_across_cuts(self, transcript: Transcript) -> Iterator[Word]:
        """Yield the phrases that span two segments, which only a text search of the transcript can find."""
        index = TextIndex(transcript.words, self._recognizer.normalizer, self._recognizer.settings.language)
        cuts = [segment.span[0] for segment in transcript.segments]
        for keyword in self._keywords:
            for hit in index.find(keyword):
                spans_a_cut = bisect_right(cuts, hit.start) < bisect_left(cuts, hit.end)
                confidence = max(hit.confidence, DEFAULT_THRESHOLD)
                if spans_a_cut and confidence >= self._threshold:
                    yield replace(hit, confidence=confidence)


def _choose_spotter(recognizer: Recognizer, keywords: list[Keyword]) -> Spotter:
    """Return the best spotting method that the recogniser supports."""
    if recognizer.kind == "hmm":
        from e2e.keywords.hmm import LatticeSpotter

        return LatticeSpotter(cast("HmmRecognizer", recognizer), keywords)
    if recognizer.kind == "dtw":
        _check_templates(cast("DtwRecognizer", recognizer), keywords)
    if head := _ctc_head(recognizer):
        return CtcSpotter(recognizer, keywords, head)
    return RescoringSpotter(recognizer, keywords)


def _ctc_head(recognizer: Recognizer) -> CtcDecoding | None:
    """Return the CTC head of a network, or of the first model of a system combination, if it has one."""
    if isinstance(recognizer, SystemCombination):
        recognizer = recognizer.first
    head = recognizer.heads.get("ctc") if isinstance(recognizer, NeuralRecognizer) else None
    return head if isinstance(head, CtcDecoding) else None


def _check_templates(recognizer: "DtwRecognizer", keywords: list[Keyword]) -> None:
    """Raise InputError if a keyword has a word for which the DTW model has no template."""
    known = set(recognizer.model.words)
    missing = [
        keyword.text
        for keyword in keywords
        if not any(known.issuperset(form.split()) for form in keyword.forms)
    ]
    if missing:
        raise InputError(
            f"The DTW model has no templates for {abbreviated_list(missing)}. Give a spoken --example."
        )


def _example_spotter(recognizer: Recognizer, examples: list[tuple[str, str | Path]]) -> "ExampleSpotter":
    if recognizer.kind != "dtw":
        raise InputError("Spoken examples need a DTW model. Train one with e2e baseline dtw.")
    from e2e.keywords.examples import ExampleSpotter

    return ExampleSpotter(cast("DtwRecognizer", recognizer), examples)
