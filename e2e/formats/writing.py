"""The table of the formats that transcripts are written in, and the saving of a transcript."""

import mimetypes
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from enum import Flag, auto
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from e2e.formats import captions, documents, json_formats, nist, plain_text, reading, rttm, tier_writing
from e2e.outputs import kinds
from e2e.outputs.guard import check_output, file_identities
from lm.support.atomic import atomic_path
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript


class Detail(Flag):
    """Something that a transcript may have, and that a format may hold."""

    WORDS = auto()
    SPEAKERS = auto()
    START_TIMES = auto()
    END_TIMES = auto()
    WORD_TIMES = auto()
    CONFIDENCES = auto()


@dataclass(frozen=True)
class OutputFormat:
    """A format that can be written.

    Args:
        lines: The writer of a text format, which yields a transcript's lines without their line ends.
        suffixes: The endings of a file's name that select this format. The first is the one to give a file.
        kind: The kind of file, for the guard.
        one_recording_per_file: Whether the transcripts of several recordings need a file each.
        content: The writer of a binary format.
        library: The module that the writer imports, and its package, which the small install may lack.
        holds: What a file of this format keeps.
        needs: What a transcript from another file must have to be converted to this format.
    """

    lines: Callable[["Transcript"], Iterator[str]] | None
    suffixes: tuple[str, ...] = ()
    kind: kinds.FileKind = kinds.TEXT
    one_recording_per_file: bool = False
    content: Callable[["Transcript"], bytes] | None = None
    library: tuple[str, str] | None = None
    holds: Detail = ~Detail(0)
    needs: Detail = Detail.WORDS

    @property
    def file_suffix(self) -> str:
        """The suffix of a file that a command names itself."""
        return self.suffixes[0] if self.suffixes else ".jsonl"


_TIMES = Detail.START_TIMES | Detail.END_TIMES
_TIMED_TEXT = Detail.WORDS | _TIMES
_PARAGRAPHS = Detail.WORDS | Detail.SPEAKERS | Detail.START_TIMES
_TIERS = _TIMED_TEXT | Detail.SPEAKERS | Detail.WORD_TIMES
OUTPUT_FORMATS = {
    "txt": OutputFormat(plain_text.write_plain, (".txt",), holds=Detail.WORDS | Detail.SPEAKERS),
    "json": OutputFormat(
        json_formats.write_json, (".json", ".jsonl"), kinds.JSON_TRANSCRIPTS, needs=Detail(0)
    ),
    "ctm": OutputFormat(
        nist.write_ctm, (".ctm",), holds=~Detail.SPEAKERS, needs=_TIMED_TEXT | Detail.WORD_TIMES
    ),
    "srt": OutputFormat(
        captions.write_subrip,
        (".srt",),
        kinds.SUBTITLES,
        one_recording_per_file=True,
        holds=_TIMED_TEXT,
        needs=_TIMED_TEXT,
    ),
    "vtt": OutputFormat(
        captions.write_webvtt,
        (".vtt",),
        kinds.SUBTITLES,
        one_recording_per_file=True,
        holds=_TIMED_TEXT | Detail.SPEAKERS,
        needs=_TIMED_TEXT,
    ),
    "manifest": OutputFormat(
        json_formats.write_manifest,
        kind=kinds.RECOGNISED_MANIFEST,
        holds=~Detail.WORD_TIMES,
        needs=_TIMED_TEXT,
    ),
    "md": OutputFormat(documents.write_markdown, (".md", ".markdown"), holds=_PARAGRAPHS),
    "docx": OutputFormat(
        None,
        (".docx",),
        kinds.WORD,
        one_recording_per_file=True,
        content=documents.write_docx,
        library=("docx", "python-docx"),
        holds=_PARAGRAPHS,
    ),
    "eaf": OutputFormat(
        tier_writing.write_elan,
        (".eaf",),
        kinds.ELAN,
        one_recording_per_file=True,
        library=("pympi", "pympi-ling"),
        holds=_TIERS,
        needs=_TIMES,
    ),
    "textgrid": OutputFormat(
        tier_writing.write_textgrid,
        (".TextGrid",),
        kinds.TEXTGRID,
        one_recording_per_file=True,
        library=("praatio", "praatio"),
        holds=_TIERS,
        needs=_TIMES,
    ),
    "rttm": OutputFormat(
        rttm.write_rttm, (rttm.SUFFIX,), holds=_TIMES | Detail.SPEAKERS, needs=_TIMES | Detail.SPEAKERS
    ),
}
FORMAT_OF_SUFFIX = {
    suffix.lower(): name for name, format in OUTPUT_FORMATS.items() for suffix in format.suffixes
}
_UNWRITTEN_SUFFIXES = (".epub", ".smi", ".scc", ".stl", ".sub")
_PLAIN_SUFFIXES = (".txt", ".text", ".log")  # these promise no format


def output_format(name: str) -> OutputFormat:
    """Return one of `OUTPUT_FORMATS`. Raises InputError if there is none, or if its library is missing."""
    if name not in OUTPUT_FORMATS:
        raise InputError(f"The format must be one of {', '.join(OUTPUT_FORMATS)}, not {name!r}.")
    if library := OUTPUT_FORMATS[name].library:
        module, package = library
        if not find_spec(module):
            raise InputError(f"Writing {name} needs a library that is not installed: pip install {package}")
    return OUTPUT_FORMATS[name]


def transcript_lines(transcript: "Transcript", format: str) -> Iterator[str]:
    """Return the lines of a transcript in a text format."""
    if (lines := output_format(format).lines) is None:
        raise InputError(f"A {format} file is not text. Save it to a file.")
    return lines(transcript)


def transcript_bytes(transcript: "Transcript", format: str) -> bytes:
    """Return the content of a transcript's file in any format."""
    if content := output_format(format).content:
        return content(transcript)
    return "".join(line + "\n" for line in transcript_lines(transcript, format)).encode()


def save_transcript(transcript: "Transcript", path: str | Path, format: str | None = None) -> None:
    """Write a transcript atomically, in `format` or else in the format of the suffix, if the guard allows."""
    if file_identities([path]) & file_identities([transcript.audio_path]):
        raise InputError(f"{path}: is the recording itself. Name another file.")
    format = format or format_for_path(path)
    check_output(path, output_format(format).kind)
    with atomic_path(path) as temporary:
        temporary.write_bytes(transcript_bytes(transcript, format))


def format_for_path(path: str | Path) -> str:
    """Return the name of the output format that a file's suffix selects, or raise InputError."""
    if (suffix := Path(path).suffix.lower()) not in FORMAT_OF_SUFFIX:
        raise InputError(
            f"{path}: the suffix does not name a transcript format. "
            f"Use one of {', '.join(FORMAT_OF_SUFFIX)}, or give the format."
        )
    return FORMAT_OF_SUFFIX[suffix]


def check_suffix(path: Path, formats: Collection[str] = OUTPUT_FORMATS) -> None:
    """Raise InputError if a file's suffix promises a format that is not among `formats`."""
    suffix = path.suffix.lower()
    known = {
        *FORMAT_OF_SUFFIX,
        *_UNWRITTEN_SUFFIXES,
        *(each for format in reading.FORMATS.values() for each in format.suffixes),
        *(each for kind in kinds.ALL for each in kind.suffixes),
        *mimetypes.MimeTypes().types_map[True],  # Python's own table, which is the same on every system
    }
    if suffix in known and suffix not in _PLAIN_SUFFIXES and FORMAT_OF_SUFFIX.get(suffix) not in formats:
        usable = ", ".join(each for name in formats for each in OUTPUT_FORMATS[name].suffixes)
        raise InputError(
            f"{path}: {path.suffix} is not a format that this command writes. Use one of {usable}."
        )
