"""The table of the transcript formats that are read, and the detection of a file's format."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from e2e.formats import (
    captions,
    chat,
    documents,
    json_formats,
    labels,
    nist,
    plain_text,
    table,
    tiers,
    timestamped,
    xml_formats,
)
from e2e.formats.alternatives import first_alternative
from e2e.formats.data_detection import refuse_data
from e2e.formats.document import Document
from e2e.formats.segment import Segment
from lm.support.errors import InputError


@dataclass(frozen=True)
class Format:
    """A format that can be read.

    Args:
        fits: The detector, which looks only at a document's sample.
        parse: The reader.
        suffixes: The file endings that promise this format. Such a file must be in a marked format.
        has_choices: Whether its texts may hold sclite's alternatives and ignored stretches.
    """

    fits: Callable[[Document], bool]
    parse: Callable[[Document], Iterable[Segment]]
    suffixes: tuple[str, ...] = ()
    has_choices: bool = False


# Detection tries the formats in this order, so those with the surest signs come first.
FORMATS = {
    "vtt": Format(captions.is_webvtt, captions.read_subtitles, (".vtt",)),
    "textgrid": Format(tiers.is_textgrid, tiers.read_textgrid, (".textgrid",)),
    "elan": Format(tiers.is_elan, tiers.read_elan, (".eaf",)),
    "ttml": Format(xml_formats.is_timed_text, xml_formats.read_timed_text, (".ttml", ".dfxp")),
    "trs": Format(xml_formats.is_transcriber, xml_formats.read_transcriber, (".trs",)),
    "ass": Format(captions.is_substation, captions.read_substation, (".ass", ".ssa")),
    "chat": Format(chat.is_chat, chat.read_chat, (".cha",)),
    "mlf": Format(labels.is_mlf, labels.read_mlf, (".mlf",)),
    "json": Format(json_formats.is_json, json_formats.read_json),
    "jsonl": Format(json_formats.is_json_lines, json_formats.read_json_lines, (".jsonl", ".json")),
    "md": Format(documents.is_markdown, documents.read_markdown),
    "srt": Format(captions.is_subrip, captions.read_subtitles, (".srt",)),
    "table": Format(table.is_table, table.read_table),
    "stamped": Format(timestamped.is_timestamped, timestamped.read_timestamped, (".sbv", ".lrc")),
    "ctm": Format(nist.is_ctm, nist.read_ctm, (".ctm",)),
    "stm": Format(nist.is_stm, nist.read_stm, (".stm",), has_choices=True),
    "labels": Format(labels.is_labels_in_seconds, labels.read_labels_in_seconds),
    "timit": Format(labels.is_labels_in_samples, labels.read_labels_in_samples),
    "trn": Format(nist.is_trn, nist.read_trn, (".trn",), has_choices=True),
    "kaldi": Format(plain_text.is_kaldi, plain_text.read_kaldi),
    "plain": Format(lambda _: True, plain_text.read_plain),
}
_UNMARKED_FORMATS = ("kaldi", "plain")
# A suffix alone selects these, since their readers name a faulty line. Others would call the file empty.
_STRICT_FORMATS = ("jsonl", "ctm", "stm", "trn", "srt")
_SIGNS_OF_OTHER_FILES = {
    r"\\data\\$": "is a language model already",
    r"(SPEAKER|SPKR-INFO) .* <NA>": "is RTTM, which says who spoke but not what",
    r"(?i:<!doctype html|<html[\s>])": "is a web page",
    r"(?i:<sami>)|Scenarist_SCC|\{\d+\}\{\d+\}|\[INFORMATION\]$": "holds subtitles that are not read",
    r"nfields \d$|separator ;$": "holds labels of ESPS, which are not read",
    r"version https://git-lfs": "is a pointer of Git LFS, so the file itself was not downloaded",
}


def marked_format(document: Document) -> str | None:
    """Return the format that a file's content or suffix shows, or None for Kaldi text and plain lines.

    Those two can look alike. Raises InputError for a file that is known to be no transcript.
    """
    for sign, cause in _SIGNS_OF_OTHER_FILES.items():
        for number, line in document.numbered_sample[:10]:
            if re.match(sign, line):
                raise InputError(
                    f"{document.location(number)}: {cause}. Give SubRip, or the spoken words alone."
                )
    by_suffix = next((name for name, format in FORMATS.items() if document.suffix in format.suffixes), None)
    # NIST's formats can look alike, so among them the suffix has the first say.
    candidates = (by_suffix, *FORMATS) if by_suffix in ("ctm", "stm", "trn") else FORMATS
    for name in candidates:
        if name not in _UNMARKED_FORMATS and document.sample and FORMATS[name].fits(document):
            return name
    if by_suffix and by_suffix not in _STRICT_FORMATS and document.sample:
        raise InputError(
            f"{document.location(document.numbered_sample[0][0])}: this is not how a {document.suffix} file "
            "starts. If it holds the spoken words alone, name it .txt."
        )
    return by_suffix if by_suffix in _STRICT_FORMATS else None


def detect_format(document: Document) -> str:
    """Return the name of a file's format. Raises InputError if it holds data in no known format."""
    if name := marked_format(document):
        return name
    name = next(name for name in _UNMARKED_FORMATS if FORMATS[name].fits(document))
    refuse_data(document, after_id=name == "kaldi")
    return name


def read_segments(document: Document, name: str) -> Iterator[Segment]:
    """Yield what was said: without stretches marked to be ignored, and with the first of any alternatives."""
    for segment in FORMATS[name].parse(document):
        if not FORMATS[name].has_choices:
            yield segment
        elif not nist.is_ignored(segment.text):
            with document.errors_at(segment.line):
                yield replace(segment, text=first_alternative(segment.text))
