"""The segment: what every transcript format is read into, and what a transcript is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from e2e.hypothesis import Diagnostics, Word
from lm.support.errors import InputError, abbreviated_list


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of a transcript, recognised or read from a file. What is not known is None.

    Args:
        text: What was said. Read from a file, it may still hold markup, for `strip_markup`.
        start: Seconds from the recording's start. A recognised segment always has both times.
        end: Seconds from the recording's start.
        speaker: The speaker's name.
        channel: The channel as the file writes it, such as ``A`` or ``1``.
        id: The utterance's name.
        recording: The name of its audio file, without folder or extension.
        words: The timed words. In a `Transcript` their times count from the recording's start. A file
            times the words of an utterance from that utterance's `start`, and they are read as written.
        parts: The shorter segments, if the file divides the utterance further.
        line: The line of the file. It is 0 if the format's reader keeps no line numbers.
        confidence: The mean confidence of the recognised words, or 0 if there are none.
        language: The code of the language, if the model was told it or detected it.
        tokens: The ids of the recognised tokens. A segment that overlapped its neighbour has none.
        diagnostics: Whisper's diagnostics of the window that the segment was decoded in.
    """

    text: str
    start: float | None = None
    end: float | None = None
    speaker: str | None = None
    channel: str | None = None
    id: str | None = None
    recording: str | None = None
    words: tuple[Word, ...] = ()
    parts: tuple["Segment", ...] = ()
    line: int = field(default=0, compare=False)
    confidence: float | None = None
    language: str | None = None
    tokens: tuple[int, ...] = ()
    diagnostics: Diagnostics | None = None

    @property
    def span(self) -> tuple[float, float]:
        """The start and the end, for code that needs both. Raises InputError if one is not known."""
        if self.start is None or self.end is None:
            raise InputError(f"The segment {self.text[:40]!r} has no times.")
        return self.start, self.end

    @property
    def side(self) -> str | None:
        """The channel as a capital letter, whether the file writes ``2`` or ``b``."""
        return self.channel and {"1": "A", "2": "B"}.get(self.channel, self.channel.upper())


def mean_confidence(words: Sequence[Word]) -> float:
    """Return the confidence of a segment or a recording: the mean of its words', or 0 without words."""
    return fmean(word.confidence for word in words) if words else 0.0


def sorted_by_start(segments: Iterable[Segment]) -> list[Segment]:
    return sorted(segments, key=lambda segment: segment.start or 0.0)


def segments_of_recording(segments: list[Segment], name: str, path: object) -> list[Segment]:
    """Return the segments of the recording `name`, in order: all, unless the file covers several."""
    names = [(segment.recording or segment.id or "").casefold() for segment in segments]
    if name.casefold() in names:
        segments = [segment for segment, own in zip(segments, names, strict=True) if own == name.casefold()]
    elif len(recordings := dict.fromkeys(segment.recording for segment in segments)) > 1:
        raise InputError(
            f"{path}: is about several recordings, {abbreviated_list(recordings)}, and none is called {name}."
        )
    return sorted_by_start(segments)
