"""JSON Lines, such as manifests and our own results, and the JSON documents of Whisper and its kin."""

import json
import math
import os
import re
from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

from e2e.audio.channels import channel_name
from e2e.audio.ids import UniqueIds, default_id
from e2e.formats.document import Document, times
from e2e.formats.fields import CHANNEL_KEY, parse_channel, parse_row, parse_seconds, parse_string
from e2e.formats.segment import Segment, mean_confidence
from e2e.hypothesis import Hypothesis, Word
from lm.support.errors import InputError, some

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

JSON_VERSION = 1
"""The version of the rows that `write_json` writes."""

# A row, or a field on a line of its own: JSON in another layout is to be refused, not read as prose.
_FIELD = re.compile(r'[\s\[]*(\{\s*"[^"]*"|"(audio_filepath|text)")\s*:')
_OPENING = re.compile(r'\[\s*(?:\{\s*)?"|\[\s*\]$|\{\s*"')
_ID_AND_TEXT = re.compile(r'\{\s*"[^"\d]*\d[^"]*"\s*:\s*"')
_LISTS = ("segments", "transcription", "chunks")  # Whisper, whisper.cpp, and transformers
_PASSAGE_NUMBER = re.compile(r"#\d{4,}$")
_WORD_FIELDS = {"start": math.nan, "end": math.nan, "confidence": 1.0}


def is_json(document: Document) -> bool:
    """One value, where JSON Lines has one on each line."""
    first, opening = document.first, "".join(document.sample[:3])
    if not _OPENING.match(opening):
        return False
    is_spread = not first.endswith("}") and not any(line.startswith('{"') for line in document.sample[1:2])
    is_nameless = len(document.sample) == 1 and not re.match(r'\{\s*"(id|audio_filepath)"', first)
    is_whole = _ID_AND_TEXT.match(first) or any(f'"{key}"' in first for key in _LISTS)
    return first[0] == "[" or is_spread or (is_nameless and bool(is_whole))


def read_json(document: Document) -> Iterator[Segment]:
    try:
        content = json.loads(document.text())
    except json.JSONDecodeError as error:
        raise InputError(f"{document.place(error.lineno)}: not valid JSON ({error.msg}).") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{document.path}: the JSON is nested too deeply, or holds an endless number."
        ) from error
    rows = _Rows(document)
    if _maps_ids_to_texts(content):
        content = [{"id": name, "text": text} for name, text in content.items()]
    for position, row in enumerate(content if isinstance(content, list) else [content], 1):
        try:
            yield from rows.segments(row, 0)
        except InputError as error:
            document.fault(0, f"item {position}: {error}" if isinstance(content, list) else error)


def _maps_ids_to_texts(content: Any) -> bool:
    """``{"u0": "yes", "u1": "no"}``. Keys with digits are ids, where others may be the names of fields."""
    is_flat = isinstance(content, dict) and all(isinstance(text, str) for text in content.values())
    return is_flat and bool(content) and all(re.search(r"\d", name) for name in content)


def is_json_lines(document: Document) -> bool:
    return any(map(_FIELD.match, document.sample[:10]))


def read_json_lines(document: Document) -> Iterator[Segment]:
    rows = _Rows(document)
    for number, line in document.filled():
        try:
            yield from rows.segments(parse_row(line), number)
        except InputError as error:
            document.fault(number, error)


def json_texts(document: Document) -> Iterator[str]:
    """The texts alone. Leaving a manifest's ids and times unread halves the work."""
    rows = _Rows(document)
    for number, line in document.filled():
        try:
            if type(text := (row := parse_row(line)).get("text")) is str:
                yield text
            else:
                yield from (segment.text for segment in rows.segments(row, number))
        except InputError as error:
            document.fault(number, error)


class _Rows:
    """A row without an id is named after its audio. If it has neither, nor times, its position is its id."""

    def __init__(self, document: Document) -> None:
        self._field, self._detailed = document.field, document.detailed
        self._made_up, self._positions = UniqueIds(), count(1)

    def segments(self, row: Any, line: int) -> tuple[Segment, ...]:
        if not isinstance(row, dict):
            raise InputError('expected an object, like {"text": "yes"}.')
        name, audio = row.get("id"), str(row.get("audio_filepath") or "").replace("\\", os.sep)
        position = next(self._positions)
        if name in (None, "") and not audio:
            if parts := _parts(row, line):
                return parts
            if "text" in row and row.keys() & {"start", "timestamp"}:
                return (_part(row, line),)
        if self._field not in row and "text" not in row:
            raise InputError(
                f"the row has no `text`, only {some(row)}. `e2e prepare` converts other layouts."
            )
        text = parse_string(row.get(self._field, row.get("text")), "text")
        start, end = _span(row)
        if name in (None, ""):
            name = self._made_up.claim(default_id(audio, start or 0.0)) if audio else position
        name, recording = str(name), default_id(audio, 0) or None
        if "#" in name and (numbered := _PASSAGE_NUMBER.search(name)):
            recording = name[: numbered.start()]
        words, parts = (_words(row.get("words")), _parts(row, line)) if self._detailed else ((), ())
        return (Segment(text, start, end, _speaker(row), _channel(row), name, recording, words, parts, line),)


def _parts(row: dict[str, Any], line: int) -> tuple[Segment, ...]:
    items: list[Any] = next((row[key] for key in _LISTS if isinstance(row.get(key), list)), [])
    return tuple(_part(item, line) for item in items)


def _part(item: Any, line: int) -> Segment:
    if not isinstance(item, dict) or "text" not in item:
        raise InputError("a segment has no `text`.")
    return Segment(parse_string(item["text"], "text").strip(), *_span(item), _speaker(item), line=line)


def _span(row: dict[str, Any]) -> tuple[float | None, float | None]:
    if "offset" not in row:
        start, end = row.get("start"), row.get("end")
        if isinstance(stamps := row.get("timestamps"), dict):
            start, end = stamps.get("from"), stamps.get("to")
        elif isinstance(stamps := row.get("timestamp"), list) and len(stamps) == 2:
            start, end = stamps
        if start is not None and end is not None:
            return times(start, end)
    else:
        start = row["offset"]
    start, duration = parse_seconds(start, "offset"), parse_seconds(row.get("duration"), "duration")
    return (start or 0.0, (start or 0.0) + duration) if duration else (start, None)


def _speaker(row: dict[str, Any]) -> str | None:
    return None if (speaker := row.get("speaker")) in (None, "") else str(speaker)


def _channel(row: dict[str, Any]) -> str | None:
    index = parse_channel(row[CHANNEL_KEY]) if CHANNEL_KEY in row else None
    return None if index is None else channel_name(index)


def _words(rows: Any) -> tuple[Word, ...]:
    if not isinstance(rows, list):
        return ()
    try:
        return tuple(
            Word(
                str(row["word"] if "word" in row else row["text"]).strip(),
                *(float(row.get(key, default)) for key, default in _WORD_FIELDS.items()),
            )
            for row in rows
        )
    except (KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError("each of `words` needs a text, and may have a start, end and confidence.") from error


def write_json(transcript: "Transcript") -> Iterator[str]:
    """Yield one line of JSON with all that is known about the recording."""
    row = {
        "id": transcript.id,
        **_audio_fields(transcript),
        "duration": round(transcript.duration, 6),
        "language": transcript.language,
        **_score_fields(transcript),
        "confidence": round(mean_confidence(transcript.words), 4),
        "words": list(map(word_as_json, transcript.words)),
        "segments": list(map(_segment_fields, transcript.segments)),
    }
    if transcript.nbest:
        row["nbest"] = list(map(_score_fields, transcript.nbest))
    yield _json_line(row | {"version": JSON_VERSION})


def write_manifest(transcript: "Transcript", min_confidence: float = 0.0) -> Iterator[str]:
    """Yield a training manifest's row for each segment whose confidence is at least `min_confidence`."""
    if transcript.audio_path is None:
        raise InputError("A manifest names its audio files, and this audio has no name. Save it first.")
    for number, segment in enumerate(transcript.segments, 1):
        # The confidence is 0 if the segment has no words, or if they could not be aligned.
        if segment.confidence and segment.confidence >= min_confidence:
            name = f"{transcript.id}#{number:04}" if len(transcript.segments) > 1 else transcript.id
            yield _json_line({"id": name, **_audio_fields(transcript), **_segment_fields(segment)})


def word_as_json(word: Word) -> dict[str, Any]:
    """Return a word as every JSON output has it, with times to the millisecond."""
    return {
        "text": word.text,
        "start": round(float(word.start), 3),
        "end": round(float(word.end), 3),
        "confidence": round(float(word.confidence), 4),
    }


def _json_line(row: dict[str, Any]) -> str:
    # A file name that is not valid Unicode keeps its lone surrogates as JSON escapes.
    return json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace").decode()


def _audio_fields(transcript: "Transcript") -> dict[str, Any]:
    fields: dict[str, Any] = {"audio_filepath": transcript.audio_path}
    if transcript.channel is not None:
        fields[CHANNEL_KEY] = transcript.channel
    return fields


def _score_fields(hypothesis: Hypothesis) -> dict[str, Any]:
    parts = {name: float(score) for name, score in hypothesis.parts.items()}
    return {"text": hypothesis.text, "score": float(hypothesis.score), "parts": parts}


def _segment_fields(segment: Segment) -> dict[str, Any]:
    start, end = segment.span
    return {
        "offset": round(start, 6),
        "duration": round(end - start, 6),
        "text": segment.text,
        "confidence": round(segment.confidence or 0.0, 4),
    }
