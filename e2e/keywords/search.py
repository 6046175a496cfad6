"""Searching recordings of any length, with a model of any kind."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from e2e.audio.recording import Recording, open_recording
from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.phrases import DEFAULT_THRESHOLD, Keyword, Spotter, TextIndex, suppress_overlaps
from e2e.keywords.spotters import CtcSpotter, RescoringSpotter
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination
from e2e.transcription.transcriber import as_clips, unheard
from e2e.transcription.transcript import Passage, stitch
from e2e.vad.segmenter import AudioChunk, Segmenter
from lm.support.errors import InputError, some

if TYPE_CHECKING:
    from e2e.baselines.dtw.recognizer import DtwRecognizer

_LEAST_CONFIDENCE = 0.001


class KeywordSearch:
    """Finds `keywords`, and with a DTW model `examples` too: pairs of a keyword and a file that says it."""

    def __init__(
        self,
        recognizer: Recognizer,
        keywords: Iterable[str] = (),
        examples: Iterable[tuple[str, str | Path]] = (),
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        if not 0 <= threshold <= 1:
            raise InputError(f"The threshold is a confidence from 0 to 1, not {threshold}.")
        self._recognizer, self._threshold = recognizer, max(threshold, _LEAST_CONFIDENCE)
        texts = dict.fromkeys([keywords] if isinstance(keywords, str) else keywords)
        self._keywords = [
            Keyword.of(text, recognizer.normalizer, recognizer.settings.language) for text in texts
        ]
        self._spotter = _spotter(recognizer, self._keywords) if texts else None
        self._by_example, seconds = None, recognizer.clip_seconds
        if examples := list(examples):
            if recognizer.kind != "dtw":
                raise InputError("Spoken examples need a DTW model. Train one with e2e baseline dtw.")
            from e2e.keywords.examples import ExampleSpotter

            self._by_example = ExampleSpotter(cast("DtwRecognizer", recognizer), examples)
            seconds = max(seconds, self._by_example.longest_example_seconds)
        elif not texts:
            raise InputError("There is nothing to search for. Give a keyword.")
        self._segmenter = Segmenter(recognizer.sample_rate, seconds, recognizer.longest_seconds)

    def find(self, audio: Any, sample_rate: int | None = None) -> list[Word]:
        """The hits in a file, or in samples at `sample_rate`, in order of time. Their text is the keyword."""
        recording = audio if isinstance(audio, Recording) else open_recording(audio, sample_rate)
        hits, passages = list[Word](), list[Passage]()
        for group in self._segmenter.cut(recording.blocks(self._recognizer.sample_rate)):
            for segment, heard, found in self._searched(group):
                sure = Hypothesis(
                    "", words=tuple(suppress_overlaps(h for h in found if h.confidence >= self._threshold))
                )
                hits += Passage.place(sure, segment.start, segment.end).hypothesis.words
                passages.append(Passage.place(heard, segment.start, segment.end))
        return suppress_overlaps(
            [*hits, *self._across_cuts(sorted(passages, key=lambda passage: passage.start))]
        )

    def _searched(self, group: list[AudioChunk]) -> Iterator[tuple[AudioChunk, Hypothesis, list[Word]]]:
        """Each segment with its transcript and its hits. What a model left out is a segment of its own."""
        recognizer = self._recognizer
        while group:
            clips, group = zip(group, recognizer.encode(as_clips(recognizer, group, "")), strict=True), []
            for segment, encoded in clips:
                heard, found = self._spotter(encoded) if self._spotter else (Hypothesis(""), [])
                found += self._by_example.hits(encoded) if self._by_example else []
                if rest := unheard(recognizer, segment, heard):
                    group.append(rest)
                yield replace(segment, end=rest.start) if rest else segment, heard, found

    def _across_cuts(self, passages: list[Passage]) -> Iterator[Word]:
        """A phrase that no segment holds whole can be found only in the transcript."""
        stitched = stitch(passages)
        words = (word for passage in stitched for word in passage.hypothesis.words)
        index = TextIndex(words, self._recognizer.normalizer, self._recognizer.settings.language)
        cuts = [passage.start for passage in stitched]
        for hit in (hit for keyword in self._keywords for hit in index.find(keyword)):
            confidence = max(hit.confidence, DEFAULT_THRESHOLD)
            if bisect_right(cuts, hit.start) < bisect_left(cuts, hit.end) and confidence >= self._threshold:
                yield replace(hit, confidence=confidence)


def _spotter(recognizer: Any, keywords: list[Keyword]) -> Spotter:
    """The classic models' parts are imported on demand, since an exported model may run without SciPy."""
    if recognizer.kind == "hmm":
        from e2e.keywords.hmm import LatticeSpotter

        return LatticeSpotter(recognizer, keywords)
    if recognizer.kind == "dtw":
        known = set(recognizer.model.words)
        if lost := [k.text for k in keywords if not any(known.issuperset(form.split()) for form in k.forms)]:
            raise InputError(f"The DTW model has no templates for {some(lost)}. Give a spoken --example.")
    heads = getattr(
        recognizer.first if isinstance(recognizer, SystemCombination) else recognizer, "heads", {}
    )
    if "ctc" in heads:
        return CtcSpotter(recognizer, keywords, heads["ctc"])
    return RescoringSpotter(recognizer, keywords)
