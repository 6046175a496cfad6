"""The transcript of a recording: what `Recognizer.transcribe` returns and every writer takes."""

from dataclasses import dataclass, field, fields
from pathlib import Path

from e2e.formats.segment import Segment
from e2e.formats.writing import save_transcript, transcript_lines
from e2e.hypothesis import Hypothesis


@dataclass(frozen=True, eq=False)
class Transcript(Hypothesis):
    """The `Hypothesis` for a whole recording, with its segments. Times are seconds from its start.

    >>> transcript = model.transcribe("talk.mp3")  # doctest: +SKIP
    >>> transcript.segments[0].text, transcript.language, transcript.duration  # doctest: +SKIP
    >>> transcript.save("talk.srt")  # doctest: +SKIP

    `language` is that of most segments. Equality compares only the fields of `Hypothesis`, so the same
    audio gives equal transcripts whether it came as a file or as samples.

    Args:
        segments: The stretches that were decoded, in order. Silence has none. Only the segments of
            speakers on different channels may overlap.
        duration: The length of the recording.
        id: The recording's name in the output formats: its file's stem.
        audio_path: The absolute path of the recording's file. Samples, bytes and pipes have none.
        channel: The one channel of that file that was transcribed, from 0, or None for the mix of all.
        turns: Who spoke when, as diarization found it: segments with a speaker and no text.
    """

    segments: tuple[Segment, ...] = field(default=(), repr=False)
    duration: float = 0.0
    id: str = "audio"
    audio_path: str | None = None
    channel: int | None = None
    turns: tuple[Segment, ...] = field(default=(), repr=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Hypothesis):
            return NotImplemented
        return all(getattr(self, each.name) == getattr(other, each.name) for each in fields(Hypothesis))

    def render(self, format: str) -> str:
        """Return a file's text in `format`: txt, json, ctm, srt, vtt, manifest, md, eaf, textgrid or rttm."""
        return "".join(line + "\n" for line in transcript_lines(self, format))

    def save(self, path: str | Path, format: str | None = None) -> None:
        """Write the transcript to `path` atomically, in `format` or else in the format of its suffix.

        The formats are those of `render`, and docx. Raises InputError for an unknown format or suffix, and
        if `path` is the recording itself or holds another kind of file.
        """
        save_transcript(self, path, format)
