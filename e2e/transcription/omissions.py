"""Finding the speech that a model has left out or written in the wrong language, for a second decoding.

Whisper may stop before a window's end, or pass over a sentence at its start or in its middle. It also
writes a whole window in one language, and translates any sentence of another.
"""

from dataclasses import dataclass, field, replace

from e2e.formats.segment import mean_confidence
from e2e.hypothesis import Hypothesis, join_words
from e2e.transcription.language import MIN_CLEAR_SECONDS
from e2e.transcription.stitching import join_hypotheses
from e2e.vad.segmenter import AudioChunk

_MIN_WORDLESS_SPEECH_SECONDS = 0.3  # in a chunk that got no words at all
_MIN_LATER_CONFIDENCE = 0.2  # Whisper writes some word for any sound that it is given alone
_FOREIGN_CONFIDENCE_RATIO = 0.7  # of the best chunk nearby: a chunk below this may be in another language


@dataclass
class Draft:
    """A chunk with the words that it has got so far, on the recording's clock."""

    chunk: AudioChunk
    hypothesis: Hypothesis = field(default_factory=lambda: Hypothesis(""))
    decoded_alone: set[tuple[float, float]] = field(default_factory=set)
    """The spans that have had a window to themselves. Decoding one again would give the same result."""
    decodings: int = 0

    @property
    def confidence(self) -> float:
        return mean_confidence(self.hypothesis.words)

    def may_be_foreign(self, best_confidence: float) -> bool:
        """Return whether it shared a window, and its words are so unsure that their language may be wrong."""
        is_unsure = self.confidence < _FOREIGN_CONFIDENCE_RATIO * best_confidence
        return is_unsure and self.chunk.seconds >= MIN_CLEAR_SECONDS and not self.decoded_alone

    def omissions(self, min_speech_seconds: float) -> list[AudioChunk]:
        """Return the stretches before, between and after the words that hold so much speech."""
        words = self.hypothesis.words
        if not words and self.chunk.is_doubtful:
            return []
        if not words:
            min_speech_seconds = _MIN_WORDLESS_SPEECH_SECONDS
        starts = [self.chunk.start, *(word.end for word in words)]
        ends = [*(word.start for word in words), self.chunk.end]
        return [
            self.chunk.part(*span)
            for span in zip(starts, ends, strict=True)
            if span not in self.decoded_alone and self.chunk.speech_seconds(*span) >= min_speech_seconds
        ]

    def add(self, chunk: AudioChunk, found: Hypothesis, was_alone: bool) -> None:
        """Take the hypothesis for the whole `chunk`, or for one of its `omissions`."""
        if was_alone:
            self.decoded_alone.add((chunk.start, chunk.end))
        self.decodings += 1
        if self.decodings > 1 and mean_confidence(found.words) < _MIN_LATER_CONFIDENCE:
            return
        if not self.hypothesis.words:
            self.hypothesis = found
        elif chunk is not self.chunk:
            self._insert(found)
        elif found.language != self.hypothesis.language:
            self.hypothesis = found

    def _insert(self, found: Hypothesis) -> None:
        own = self.hypothesis
        before = tuple(word for word in own.words if word.start < found.words[0].start)
        after = own.words[len(before) :]
        texts = [join_words(before, own.text), found.text, join_words(after, own.text)]
        self.hypothesis = replace(
            join_hypotheses([own, found]),
            text=join_words(filter(None, texts)),
            words=(*before, *found.words, *after),
            language=max(own, found, key=lambda each: len(each.words)).language,
            diagnostics=own.diagnostics,
        )
        if after:  # the tokens and the alternatives would be out of order
            self.hypothesis = replace(self.hypothesis, tokens=(), nbest=())
