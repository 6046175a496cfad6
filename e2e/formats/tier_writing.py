"""Writing Praat's TextGrid and ELAN's EAF: for each speaker, a tier of segments and a tier of words."""

import mimetypes
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from e2e.formats.documents import one_line
from lm.support.atomic import temporary_folder

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript


class _Tier(NamedTuple):
    """A tier. Each of its `intervals` is a start and an end in milliseconds, and a text."""

    name: str
    speaker: str | None
    intervals: list[tuple[int, int, str]]


def write_textgrid(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of a TextGrid in Praat's long text format."""
    from praatio.textgrid import IntervalTier, Textgrid

    tiers = list(_tiers(transcript))
    last_end = max((end for tier in tiers for _, end, _ in tier.intervals), default=1)
    duration = max(transcript.duration, last_end / 1000)
    grid = Textgrid(0, duration)
    for tier in tiers:
        intervals = [(start / 1000, end / 1000, text) for start, end, text in tier.intervals]
        grid.addTier(IntervalTier(tier.name, intervals, 0, duration))
    with temporary_folder() as folder:  # praatio writes only to a path
        grid.save(str(folder / "file"), "long_textgrid", includeBlankSpaces=True)
        yield from (folder / "file").read_text("utf-8").removesuffix("\n").split("\n")


def write_elan(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of an ELAN file that is linked to the recording."""
    from pympi.Elan import Eaf

    eaf = Eaf(author="")
    eaf.remove_tier("default")
    if transcript.audio_path:
        audio = Path(transcript.audio_path)
        media_type = "audio/x-wav" if audio.suffix.lower() == ".wav" else mimetypes.guess_type(audio)[0]
        eaf.add_linked_file(audio.as_uri(), f"./{one_line(audio.name)}", media_type or "unknown")
    for tier in _tiers(transcript):
        eaf.add_tier(tier.name, part=tier.speaker)
        for start, end, text in tier.intervals:
            eaf.add_annotation(tier.name, start, end, text)
    with temporary_folder() as folder:  # pympi writes only to a path
        eaf.to_file(str(folder / "file"))
        yield from (folder / "file").read_text("utf-8").removesuffix("\n").split("\n")


def _tiers(transcript: "Transcript") -> Iterator[_Tier]:
    """Yield the tiers ``text`` and ``words``, or ``Ann - text`` and ``Ann - words`` for each speaker."""
    for speaker in dict.fromkeys(segment.speaker for segment in transcript.segments) or [None]:
        own = [segment for segment in transcript.segments if segment.speaker == speaker]
        name = speaker and one_line(speaker)
        prefix = f"{name} - " if name else ""
        yield _Tier(f"{prefix}text", name, _intervals((*segment.span, segment.text) for segment in own))
        if words := [(word.start, word.end, word.text) for segment in own for word in segment.words]:
            yield _Tier(f"{prefix}words", name, _intervals(words))


def _intervals(spans: Iterable[tuple[float, float, str]]) -> list[tuple[int, int, str]]:
    """Return the spans that have text, in milliseconds. Both formats forbid overlaps and empty intervals."""
    intervals = []
    previous_end = 0
    for start_seconds, end_seconds, text in spans:
        if text := one_line(text):
            start = max(round(start_seconds * 1000), previous_end)
            previous_end = max(round(end_seconds * 1000), start + 1)
            intervals.append((start, previous_end, text))
    return intervals
