"""The table of the formats that transcripts are written in. Each writer lies beside its format's reader."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from e2e.formats import captions, json_formats, nist, plain_text
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript


@dataclass(frozen=True)
class OutputFormat:
    """A format that can be written.

    Args:
        lines: The writer, which yields a transcript's lines without their line ends.
        suffixes: The endings of a file's name that select this format.
        one_recording_per_file: Whether the transcripts of several recordings need a file each.
    """

    lines: Callable[["Transcript"], Iterator[str]]
    suffixes: tuple[str, ...] = ()
    one_recording_per_file: bool = False


OUTPUT_FORMATS = {
    "txt": OutputFormat(plain_text.write_plain, (".txt",)),
    "json": OutputFormat(json_formats.write_json, (".json", ".jsonl")),
    "ctm": OutputFormat(nist.write_ctm, (".ctm",)),
    "srt": OutputFormat(captions.write_subrip, (".srt",), one_recording_per_file=True),
    "vtt": OutputFormat(captions.write_webvtt, (".vtt",), one_recording_per_file=True),
    "manifest": OutputFormat(json_formats.write_manifest),
}
FORMAT_OF_SUFFIX = {suffix: name for name, format in OUTPUT_FORMATS.items() for suffix in format.suffixes}


def transcript_lines(transcript: "Transcript", format: str) -> Iterator[str]:
    """Return the lines of a transcript in one of `OUTPUT_FORMATS`."""
    if format not in OUTPUT_FORMATS:
        raise InputError(f"The format must be one of {', '.join(OUTPUT_FORMATS)}, not {format!r}.")
    return OUTPUT_FORMATS[format].lines(transcript)


def format_for_path(path: str | Path) -> str:
    """Return the name of the output format that a file's suffix selects, or raise InputError."""
    if (suffix := Path(path).suffix.lower()) not in FORMAT_OF_SUFFIX:
        raise InputError(
            f"{path}: the suffix does not name a transcript format. "
            f"Use one of {', '.join(FORMAT_OF_SUFFIX)}, or give the format."
        )
    return FORMAT_OF_SUFFIX[suffix]
