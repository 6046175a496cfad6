"""Transcripts as lines of text, in each of the output formats."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from e2e.audio.channels import channel_name
from e2e.formats.fields import CHANNEL_KEY
from e2e.hypothesis import Hypothesis, Word
from e2e.transcription.subtitles import subrip, webvtt
from e2e.transcription.transcript import Passage, Transcript, mean_confidence

SUBTITLES = {"srt": subrip, "vtt": webvtt}
FORMATS = ("txt", "json", "ctm", *SUBTITLES, "manifest")
VERSION = 1


@dataclass(frozen=True)
class Formatter:
    """`with_ids` tells the lines of plain text apart. `min_confidence` selects a manifest's rows."""

    format: str
    with_ids: bool = False
    min_confidence: float = 0.0

    def lines(self, transcript: Transcript) -> Iterator[str]:
        name, channel = transcript.recording.id, transcript.recording.channel
        if self.format in SUBTITLES:
            yield from SUBTITLES[self.format](transcript)
        elif self.format == "json":
            yield _json(_recording_row(transcript))
        elif self.format == "manifest":
            yield from map(_json, _manifest_rows(transcript, self.min_confidence))
        elif self.format == "ctm":
            side = "1" if channel is None else channel_name(channel)
            name = name if channel is None else name.removesuffix(f"-{side}")
            for word in transcript.hypothesis.words:
                start, end, text = round(word.start, 3), round(word.end, 3), "_".join(word.text.split())
                yield f"{name} {side} {start:.3f} {end - start:.3f} {text} {word.confidence:.4f}"
        else:
            yield (f"{name}\t" if self.with_ids else "") + transcript.hypothesis.text


def _json(row: dict[str, Any]) -> str:
    # A file name that is not valid Unicode keeps its lone surrogates as JSON escapes.
    return json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace").decode()


def _recording_row(transcript: Transcript) -> dict[str, Any]:
    hypothesis = transcript.hypothesis
    return {
        "id": transcript.recording.id,
        **_audio_fields(transcript),
        "duration": round(transcript.duration, 6),
        **_scored(hypothesis),
        "confidence": round(mean_confidence(hypothesis), 4),
        "words": list(map(word_as_json, hypothesis.words)),
        "segments": [_passage_fields(passage) for passage in transcript.passages],
        **({"nbest": list(map(_scored, hypothesis.nbest))} if hypothesis.nbest else {}),
        "version": VERSION,
    }


def word_as_json(word: Word) -> dict[str, Any]:
    start, end = round(float(word.start), 3), round(float(word.end), 3)
    return {"text": word.text, "start": start, "end": end, "confidence": round(float(word.confidence), 4)}


def _scored(hypothesis: Hypothesis) -> dict[str, Any]:
    parts = {name: float(score) for name, score in hypothesis.parts.items()}
    return {"text": hypothesis.text, "score": float(hypothesis.score), "parts": parts}


def _manifest_rows(transcript: Transcript, min_confidence: float) -> Iterator[dict[str, Any]]:
    for number, passage in enumerate(transcript.passages, 1):
        # A passage has no confidence at all if it has no words, or if they could not be aligned.
        if 0 < mean_confidence(passage.hypothesis) >= min_confidence:
            name = transcript.recording.id + (f"#{number:04}" if len(transcript.passages) > 1 else "")
            yield {"id": name, **_audio_fields(transcript), **_passage_fields(passage)}


def _passage_fields(passage: Passage) -> dict[str, Any]:
    return {
        "offset": round(passage.start, 6),
        "duration": round(passage.end - passage.start, 6),
        "text": passage.hypothesis.text,
        "confidence": round(mean_confidence(passage.hypothesis), 4),
    }


def _audio_fields(transcript: Transcript) -> dict[str, Any]:
    path, channel = transcript.recording.path, transcript.recording.channel
    fields = {"audio_filepath": None if path is None else str(path.absolute())}
    return fields if channel is None else {**fields, CHANNEL_KEY: channel}
