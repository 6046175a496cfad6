"""JSON: JSON Lines, such as manifests and our own output, and the documents of Whisper and similar tools."""

import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import count
from typing import TYPE_CHECKING, Any

from e2e.audio.channels import channel_name
from e2e.audio.ids import UniqueIds, default_id
from e2e.formats.document import Document, parse_times
from e2e.formats.fields import CHANNEL_KEY, parse_channel, parse_row, parse_seconds, parse_string
from e2e.formats.segment import Segment, mean_confidence
from e2e.hypothesis import Hypothesis, Word
from lm.support.errors import InputError, abbreviated_list

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

JSON_VERSION = 1
"""The version of the rows that `write_json` writes."""

# A row, or a field on a line of its own: JSON in another layout is to be refused, not read as prose.
_FIELD = re.compile(r'[\s\[]*(\{\s*"[^"]*"|"(audio_filepath|text)")\s*:')
_OPENING = re.compile(r'\[\s*(?:\{\s*)?"|\[\s*\]$|\{\s*"')
_ID_AND_TEXT = re.compile(r'\{\s*"[^"\d]*\d[^"]*"\s*:\s*"')
_SEGMENT_LIST_KEYS = ("segments", "transcription", "chunks")  # Whisper, whisper.cpp, and transformers
_SEGMENT_NUMBER = re.compile(r"#\d{4,}$")
_WORD_DEFAULTS = {"start": math.nan, "end": math.nan, "confidence": 1.0}


def is_json(document: Document) -> bool:
    """Return whether the file is a single JSON value, and not JSON Lines with one on each line."""
    first = document.first_line
    opening = "".join(document.sample[:3])
    if not _OPENING.match(opening):
        return False
    spans_lines = not first.endswith("}") and not any(line.startswith('{"') for line in document.sample[1:2])
    is_one_line_without_id = len(document.sample) == 1 and not re.match(r'\{\s*"(id|audio_filepath)"', first)
    holds_all_segments = _ID_AND_TEXT.match(first) or any(f'"{key}"' in first for key in _SEGMENT_LIST_KEYS)
    return first[0] == "[" or spans_lines or (is_one_line_without_id and bool(holds_all_segments))


def read_json(document: Document) -> Iterator[Segment]:
    """Read a list of rows, a single row, or an object that maps ids to texts."""
    try:
        content = json.loads(document.text())
    except json.JSONDecodeError as error:
        raise InputError(f"{document.location(error.lineno)}: not valid JSON ({error.msg}).") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{document.path}: the JSON is nested too deeply, or holds an endless number."
        ) from error
    parser = _RowParser(document)
    if _maps_ids_to_texts(content):
        content = [{"id": name, "text": text} for name, text in content.items()]
    for position, row in enumerate(content if isinstance(content, list) else [content], 1):
        try:
            yield from parser.segments(row, 0)
        except InputError as error:
            document.report_error(0, f"item {position}: {error}" if isinstance(content, list) else error)


def _maps_ids_to_texts(content: Any) -> bool:
    """Detect ``{"u0": "yes", "u1": "no"}``. Keys without digits may be the names of fields, not ids."""
    is_flat = isinstance(content, dict) and all(isinstance(text, str) for text in content.values())
    return is_flat and bool(content) and all(re.search(r"\d", name) for name in content)


def is_json_lines(document: Document) -> bool:
    return any(map(_FIELD.match, document.sample[:10]))


def read_json_lines(document: Document) -> Iterator[Segment]:
    parser = _RowParser(document)
    for number, line in document.content_lines():
        try:
            yield from parser.segments(parse_row(line), number)
        except InputError as error:
            document.report_error(number, error)


def json_texts(document: Document) -> Iterator[str]:
    """Yield only the texts of JSON Lines. Leaving a manifest's ids and times unread halves the work."""
    parser = _RowParser(document)
    for number, line in document.content_lines():
        try:
            if type(text := (row := parse_row(line)).get("text")) is str:
                yield text
            else:
                yield from (segment.text for segment in parser.segments(row, number))
        except InputError as error:
            document.report_error(number, error)


class _RowParser:
    """Parses a file's JSON rows. A row without an id is named after its audio, or else its position."""

    def __init__(self, document: Document) -> None:
        self._field = document.field
        self._detailed = document.detailed
        self._generated_ids = UniqueIds()
        self._positions = count(1)

    def segments(self, row: Any, line: int) -> tuple[Segment, ...]:
        """Return the row as a segment or, if it is only a list of timed segments, those."""
        if not isinstance(row, dict):
            raise InputError('expected an object, like {"text": "yes"}.')
        name = row.get("id")
        audio = str(row.get("audio_filepath") or "").replace("\\", os.sep)
        position = next(self._positions)
        if name in (None, "") and not audio:
            if parts := _parts(row, line):
                return parts
            if "text" in row and row.keys() & {"start", "timestamp"}:
                return (_part(row, line),)
        if self._field not in row and "text" not in row:
            raise InputError(
                f"the row has no `text`, only {abbreviated_list(row)}. `e2e prepare` converts other layouts."
            )
        text = parse_string(row.get(self._field, row.get("text")), "text")
        start, end = _times(row)
        if name in (None, ""):
            name = self._generated_ids.claim(default_id(audio, start or 0.0)) if audio else position
        name = str(name)
        recording = default_id(audio, 0) or None
        if "#" in name and (numbered := _SEGMENT_NUMBER.search(name)):
            recording = name[: numbered.start()]
        words = _words(row.get("words")) if self._detailed else ()
        parts = _parts(row, line) if self._detailed else ()
        return (Segment(text, start, end, _speaker(row), _channel(row), name, recording, words, parts, line),)


def _parts(row: dict[str, Any], line: int) -> tuple[Segment, ...]:
    """Return the segments that a row lists inside it."""
    items: list[Any] = next((row[key] for key in _SEGMENT_LIST_KEYS if isinstance(row.get(key), list)), [])
    return tuple(_part(item, line) for item in items)


def _part(item: Any, line: int) -> Segment:
    if not isinstance(item, dict) or "text" not in item:
        raise InputError("a segment has no `text`.")
    start, end = _times(item)
    # Whisper and whisperX time a part's words from the recording's start.
    offset = start or 0.0
    words = (replace(w, start=w.start - offset, end=w.end - offset) for w in _words(item.get("words")))
    text = parse_string(item["text"], "text").strip()
    return Segment(text, start, end, _speaker(item), words=tuple(words), line=line)


def _times(row: dict[str, Any]) -> tuple[float | None, float | None]:
    """Return a row's start and end, from whichever keys it uses for them."""
    if "offset" not in row:
        start, end = row.get("start"), row.get("end")
        if isinstance(stamps := row.get("timestamps"), dict):
            start, end = stamps.get("from"), stamps.get("to")
        elif isinstance(stamps := row.get("timestamp"), list) and len(stamps) == 2:
            start, end = stamps
        if start is not None and end is not None:
            return parse_times(start, end)
    else:
        start = row["offset"]
    start = parse_seconds(start, "offset")
    duration = parse_seconds(row.get("duration"), "duration")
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
                *(float(row.get(key, default)) for key, default in _WORD_DEFAULTS.items()),
            )
            for row in rows
        )
    except (KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError("each of `words` needs a text, and may have a start, end and confidence.") from error


def write_json(transcript: "Transcript") -> Iterator[str]:
    """Yield one line of JSON with all that is known about the recording."""
    speaker_fields = {
        word: {"speaker": segment.speaker}
        for segment in transcript.segments
        if segment.speaker
        for word in segment.words
    }
    row = {
        "id": transcript.id,
        **_audio_fields(transcript),
        "duration": round(transcript.duration, 6),
        "language": transcript.language,
        **_score_fields(transcript),
        "confidence": round(mean_confidence(transcript.words), 4),
        "words": [word_as_json(word) | speaker_fields.get(word, {}) for word in transcript.words],
        "segments": [_segment_fields(each) | _recognition_fields(each) for each in transcript.segments],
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
    times = {}
    if segment.start is not None and segment.end is not None:
        times = {"offset": round(segment.start, 6), "duration": round(segment.end - segment.start, 6)}
    return {
        **times,
        "text": segment.text,
        "confidence": round(segment.confidence or 0.0, 4),
        **({"speaker": segment.speaker} if segment.speaker else {}),
    }


def _recognition_fields(segment: Segment) -> dict[str, Any]:
    """Return a segment's language, and Whisper's diagnostics if it has them."""
    diagnostics = asdict(segment.diagnostics) if segment.diagnostics else {}
    return {"language": segment.language} | {
        name: round(float(value), 4) if math.isfinite(value) else None for name, value in diagnostics.items()
    }
