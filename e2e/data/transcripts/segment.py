"""What every transcript format is read into."""

from dataclasses import dataclass, field

from e2e.hypothesis import Word


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of a transcript. What the file does not say is None.

    `start` and `end` are seconds in the recording. `id` names the utterance, and `recording` its audio file,
    without folder or extension. `channel` is as the file writes it: ``A``, ``1``. `text` may still hold
    markup, for `strip_markup`. `line` is 0 in a format whose parser keeps no line numbers.
    """

    text: str
    start: float | None = None
    end: float | None = None
    speaker: str | None = None
    channel: str | None = None
    id: str | None = None
    recording: str | None = None
    words: tuple[Word, ...] = ()
    line: int = field(default=0, compare=False)
