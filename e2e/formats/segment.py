"""What every transcript format is read into."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from e2e.hypothesis import Word
from lm.support.errors import InputError, some


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of a transcript. What the file does not say is None.

    `start` and `end` are seconds in the recording. `id` names the utterance, and `recording` its audio file,
    without folder or extension. `channel` is as the file writes it: ``A``, ``1``. `text` may still hold
    markup, for `strip_markup`. `line` is 0 in a format whose parser keeps no line numbers.

    Some formats also time the `words`, counting from `start`, or cut an utterance into `parts`.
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

    @property
    def side(self) -> str | None:
        """The channel as a capital letter, whether the file writes ``2`` or ``b``."""
        return self.channel and {"1": "A", "2": "B"}.get(self.channel, self.channel.upper())


def in_order(segments: Iterable[Segment]) -> list[Segment]:
    return sorted(segments, key=lambda segment: segment.start or 0.0)


def of_recording(segments: list[Segment], name: str, path: object) -> list[Segment]:
    """In order, the segments of the recording `name`: all, unless the file at `path` is about several."""
    names = [(segment.recording or segment.id or "").casefold() for segment in segments]
    if name.casefold() in names:
        segments = [segment for segment, own in zip(segments, names, strict=True) if own == name.casefold()]
    elif len(recordings := dict.fromkeys(segment.recording for segment in segments)) > 1:
        raise InputError(
            f"{path}: is about several recordings, {some(recordings)}, and none is called {name}."
        )
    return in_order(segments)
