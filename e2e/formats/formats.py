"""The table of transcript formats."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from e2e.formats import (
    captions,
    chat,
    labels,
    lines,
    nist,
    records,
    stamped,
    table,
    tiers,
    xml_formats,
)
from e2e.formats.choices import first_choice
from e2e.formats.document import Document
from e2e.formats.segment import Segment
from e2e.formats.structure import refuse_data
from lm.support.errors import InputError


@dataclass(frozen=True)
class Format:
    """`fits` looks only at a document's sample. A file that fits nothing is held to its suffix's format."""

    fits: Callable[[Document], bool]
    parse: Callable[[Document], Iterable[Segment]]
    suffixes: tuple[str, ...] = ()
    has_choices: bool = False


# The surest signs come first.
FORMATS = {
    "vtt": Format(captions.is_webvtt, captions.read_cues, (".vtt",)),
    "textgrid": Format(tiers.is_textgrid, tiers.read_textgrid, (".textgrid",)),
    "elan": Format(tiers.is_elan, tiers.read_elan, (".eaf",)),
    "ttml": Format(xml_formats.is_timed_text, xml_formats.read_timed_text, (".ttml", ".dfxp")),
    "trs": Format(xml_formats.is_transcriber, xml_formats.read_transcriber, (".trs",)),
    "ass": Format(captions.is_substation, captions.read_substation, (".ass", ".ssa")),
    "chat": Format(chat.is_chat, chat.read_chat, (".cha",)),
    "mlf": Format(labels.is_master_labels, labels.read_master_labels, (".mlf",)),
    "json": Format(records.is_json, records.read_json),
    "jsonl": Format(records.is_json_lines, records.read_json_lines, (".jsonl", ".json")),
    "srt": Format(captions.is_subrip, captions.read_cues, (".srt",)),
    "table": Format(table.is_table, table.read_table),
    "stamped": Format(stamped.is_stamped, stamped.read_stamped, (".sbv", ".lrc")),
    "ctm": Format(nist.is_ctm, nist.read_ctm, (".ctm",)),
    "stm": Format(nist.is_stm, nist.read_stm, (".stm",), has_choices=True),
    "labels": Format(labels.is_seconds, labels.read_seconds),
    "timit": Format(labels.is_samples, labels.read_samples),
    "trn": Format(nist.is_trn, nist.read_trn, (".trn",), has_choices=True),
    "kaldi": Format(lines.is_kaldi, lines.read_kaldi),
    "plain": Format(lambda _: True, lines.read_plain),
}
_BARE = ("kaldi", "plain")
# For these a parser names the faulty line, where others would find no segment and call the file empty.
_STRICT = ("jsonl", "ctm", "stm", "trn", "srt")
_NO_TRANSCRIPTS = {
    r"\\data\\$": "is a language model already",
    r"(SPEAKER|SPKR-INFO) .* <NA>": "is RTTM, which says who spoke but not what",
    r"(?i:<!doctype html|<html[\s>])": "is a web page",
    r"(?i:<sami>)|Scenarist_SCC|\{\d+\}\{\d+\}|\[INFORMATION\]$": "holds subtitles that are not read",
    r"nfields \d$|separator ;$": "holds labels of ESPS, which are not read",
    r"version https://git-lfs": "is a pointer of Git LFS, so the file itself was not downloaded",
}


def marked_format(document: Document) -> str | None:
    """The format, if the file shows it. Kaldi text and plain lines can look alike, and give None."""
    for sign, cause in _NO_TRANSCRIPTS.items():
        for number, line in document.numbered_sample[:10]:
            if re.match(sign, line):
                raise InputError(
                    f"{document.place(number)}: {cause}. Give SubRip, or the spoken words alone."
                )
    named = next((name for name, format in FORMATS.items() if document.suffix in format.suffixes), None)
    for name in (named, *FORMATS) if named in ("ctm", "stm", "trn") else FORMATS:
        if name not in _BARE and document.sample and FORMATS[name].fits(document):
            return name
    if named and named not in _STRICT and document.sample:
        raise InputError(
            f"{document.place(document.numbered_sample[0][0])}: this is not how a {document.suffix} file "
            "starts. If it holds the spoken words alone, name it .txt."
        )
    return named if named in _STRICT else None


def detect(document: Document) -> str:
    if name := marked_format(document):
        return name
    name = next(name for name in _BARE if FORMATS[name].fits(document))
    refuse_data(document, after_id=name == "kaldi")
    return name


def read_segments(document: Document, name: str) -> Iterator[Segment]:
    """What was said: without the stretches that are marked to be ignored, and with no choice left open."""
    for segment in FORMATS[name].parse(document):
        if not FORMATS[name].has_choices:
            yield segment
        elif not nist.is_ignored(segment.text):
            with document.at(segment.line):
                yield replace(segment, text=first_choice(segment.text))
