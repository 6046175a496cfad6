"""The line formats that recognisers write: JSON Lines, Kaldi ``text``, sclite ``trn`` and CTM."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from e2e.data.manifest import UniqueIds, default_id, parse_row, parse_seconds, parse_string
from e2e.hypothesis import Word
from lm.errors import InputError
from lm.textfile import numbered_lines

Lines = list[tuple[int, str]]
"""The lines of a file that are not blank, stripped, with their numbers."""

# Sphinx tools put a score after the id, and sentence marks around the words.
_TRN_ID = re.compile(r"\(\s*([^\s()]+)(?:\s+-?\d+)?\s*\)")
_SENTENCE_MARK = re.compile(r"</?s>")
_CTM = re.compile(r"\S+\s+\S+\s+\d*\.\d+\s+\d*\.?\d+\s+\S+(\s+\S+){0,3}")
_COMMENT = ";;"
_WORD_FIELDS = {"start": math.nan, "end": math.nan, "confidence": 1.0}


@dataclass(frozen=True, slots=True)
class Transcript:
    """One utterance as a file gives it. `span` is its start and end in the file of stem `recording`."""

    id: str
    text: str
    speaker: str | None = None
    words: tuple[Word, ...] = ()
    recording: str | None = None
    span: tuple[float, float] = (0.0, math.inf)
    line: int = field(default=0, compare=False)


def marked_format(path: Path, lines: Lines) -> str | None:
    """The format, if the lines show it. Kaldi text and plain lines can look alike, and give None."""
    sample = [line for _, line in lines[:200] if not line.startswith(_COMMENT)]
    suffix = path.suffix.lower()[1:]

    def most(shown: Iterator[object]) -> bool:
        return sum(map(bool, shown)) * 2 > len(sample)

    if suffix in ("jsonl", "json") or most(re.match(r'\{\s*"', line) for line in sample):
        return "jsonl"
    if suffix == "ctm" or most(map(_CTM.fullmatch, sample)):
        return "ctm"
    return "trn" if suffix == "trn" or most(map(_trn_id, sample)) else None


def parse_jsonl(path: Path, lines: Lines, key: str, timed: bool) -> Iterator[Transcript]:
    """The text is under `key`, or else ``text``. With `timed`, ``words`` are read too."""
    made_up = UniqueIds()
    for position, (number, line) in enumerate(lines, 1):
        try:
            row = parse_row(line)
            if key not in row and "text" not in row:
                raise InputError("the row has no `text`.")
            text = parse_string(row.get(key, row.get("text")), "text")
            audio = str(row.get("audio_filepath") or "").replace("\\", os.sep)
            start = parse_seconds(row.get("offset"), "offset") or 0.0
            span = (start, start + (parse_seconds(row.get("duration"), "duration") or math.inf))
            name, speaker = row.get("id"), row.get("speaker")
            if name in (None, ""):
                name = made_up.claim(default_id(audio, start)) if audio else position
            words = _timed_words(row.get("words") or ()) if timed else ()
        except InputError as error:
            raise InputError(f"{path}:{number}: {error}") from error
        speaker = None if speaker in (None, "") else str(speaker)
        yield Transcript(str(name), text, speaker, words, default_id(audio, 0), span, number)


def _timed_words(rows: Any) -> tuple[Word, ...]:
    try:
        return tuple(
            Word(str(row["text"]), *(float(row.get(key, default)) for key, default in _WORD_FIELDS.items()))
            for row in rows
        )
    except (KeyError, ValueError, TypeError) as error:
        raise InputError("each of `words` needs a text, and may have a start, end and confidence.") from error


def parse_kaldi(path: Path, lines: Lines) -> Iterator[Transcript]:
    """Speakers come from the ``utt2spk`` beside the file, as in a Kaldi data folder."""
    table = path.with_name("utt2spk")
    rows = (line.split() for _, line in numbered_lines(table)) if table.is_file() else ()
    speakers = {row[0]: row[1] for row in rows if len(row) == 2}
    for number, line in lines:
        name, *text = line.split(maxsplit=1)
        yield Transcript(name, "".join(text), speakers.get(name), line=number)


def parse_trn(path: Path, lines: Lines) -> Iterator[Transcript]:
    """As in sclite, the speaker is the part of the id before its first hyphen, or else underscore."""
    for number, line in lines:
        if not line.startswith(_COMMENT):
            if not (found := _trn_id(line)):
                raise InputError(f"{path}:{number}: a trn line ends with its id in parentheses: yes (a1).")
            speaker, mark, _ = found[1].partition("-" if "-" in found[1] else "_")
            text = _SENTENCE_MARK.sub("", line[: found.start()])
            yield Transcript(found[1], text, speaker if mark else None, line=number)


def _trn_id(line: str) -> re.Match[str] | None:
    return _TRN_ID.fullmatch(line, line.rfind("("))


def parse_ctm(path: Path, lines: Lines) -> Iterator[Transcript]:
    """One transcript for each name in the first column, its words in order of time."""
    heard = defaultdict(list)
    channels: dict[str, str] = {}
    for number, line in lines:
        if not line.startswith(_COMMENT):
            try:
                name, channel, word = _ctm_word(line)
            except ValueError as error:
                raise InputError(
                    f"{path}:{number}: a CTM line is: id, channel, start, duration, word, and perhaps "
                    "a confidence."
                ) from error
            if channels.setdefault(name, channel) != channel:
                raise InputError(f"{path}:{number}: {name} has two channels. Give each an id of its own.")
            heard[name].append(word)
    for name, words in heard.items():
        yield spoken(name, words)


def _ctm_word(line: str) -> tuple[str, str, Word]:
    name, channel, start, duration, text, *rest = line.split()
    confidence = float(rest[0]) if rest and rest[0].upper() != "NA" else 1.0
    if not math.isfinite(float(start) + float(duration) + confidence):
        raise ValueError(line)
    return name, channel, Word(text, float(start), float(start) + float(duration), confidence)


def spoken(name: str, words: list[Word]) -> Transcript:
    ordered = tuple(sorted(words, key=lambda word: word.start))
    return Transcript(name, " ".join(word.text for word in ordered), words=ordered)
