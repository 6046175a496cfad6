"""OpenAI's ``POST /v1/audio/transcriptions``: its fields, and the forms of its answer."""

import asyncio
import json
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from starlette.datastructures import FormData, UploadFile
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from e2e.serving.engine import Engine
from e2e.serving.errors import ApiError, error_body
from e2e.serving.forms import FormReceiver
from e2e.serving.uploads import UploadQueue
from e2e.transcription.formats import SUBTITLES, Formatter
from e2e.transcription.transcript import Passage, Transcript

# Each with its name among our own formats, and its media type.
_PLAIN = {"text": ("txt", "text/plain"), "srt": ("srt", "text/plain"), "vtt": ("vtt", "text/vtt")}


@dataclass(frozen=True)
class TranscriptionRequest:
    """What a form asks for. Its other fields, `model` among them, are never read."""

    file: UploadFile
    format: str
    language: str | None
    keywords: Sequence[str]
    words: bool
    subtitles: bool
    stream: bool

    @classmethod
    def read(cls, form: FormData) -> Self:
        def values(name: str, *allowed: str) -> list[str]:
            sent = (*form.getlist(name), *form.getlist(f"{name}[]"))
            texts = [each.strip() for each in sent if isinstance(each, str) and each.strip()]
            for text in texts:
                if allowed and text.lower() not in allowed:
                    message = f"{name} must be one of {', '.join(allowed)}, not {text!r}."
                    raise ApiError(message, "invalid_value", param=name)
            return [text.lower() for text in texts] if allowed else texts

        if not isinstance(file := form.get("file"), UploadFile):
            message = "The field file must hold the audio itself, with a file name: curl -F file=@call.wav."
            raise ApiError(message, "missing_file", param="file")
        return cls(
            file,
            format=next(iter(values("response_format", "json", "verbose_json", *_PLAIN)), "json"),
            language=next(iter(values("language")), None),
            keywords=values("keywords"),
            words="word" in values("timestamp_granularities", "word", "segment"),
            subtitles="subtitles" in values("include"),
            stream="true" in values("stream", "true", "false"),
        )


@dataclass(frozen=True)
class TranscriptionEndpoint:
    engine: Engine
    forms: FormReceiver
    uploads: UploadQueue

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, events = Request(scope, receive), _Events(send)
        self.uploads.queue.check()
        try:
            async with self.forms.receive(request) as form:
                order = TranscriptionRequest.read(form)
                with self.uploads.queue.reserve():
                    settings = await self.engine.settings(order.language, order.keywords)
                    show = events.comment if order.stream else None
                    transcript = await self.uploads.transcribe(request, order.file, settings, show)
        except ClientDisconnect:
            return
        except Exception as error:
            if events.has_begun:
                await events.end(error_body(error))
            raise
        if order.stream:
            fields = await asyncio.to_thread(_fields, transcript, order, settings.language)
            delta = {"type": "transcript.text.delta", "delta": fields["text"]}
            await events.end(delta, {"type": "transcript.text.done", **fields})
        else:
            response = await asyncio.to_thread(_response, transcript, order, settings.language)
            await response(scope, receive, send)


class _Events:
    """Server-sent events. The status goes out with the first, so a bad file still gets its own."""

    def __init__(self, send: Send) -> None:
        self._send, self.has_begun = send, False

    async def comment(self, draft: str) -> None:
        """A draft is no delta, because it may yet lose words to a segment that overlaps it."""
        await self._write(f": {json.dumps(draft)}\n")

    async def end(self, *events: dict[str, Any]) -> None:
        for event in events:
            await self._write(f"data: {json.dumps(event)}\n\n")
        await self._send({"type": "http.response.body"})

    async def _write(self, text: str) -> None:
        if not self.has_begun:
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
            self.has_begun = True
        await self._send({"type": "http.response.body", "body": text.encode(), "more_body": True})


def _response(transcript: Transcript, order: TranscriptionRequest, language: str | None) -> Response:
    if order.format in _PLAIN:
        ours, media_type = _PLAIN[order.format]
        return Response(_written(transcript, ours), media_type=media_type)
    return JSONResponse(_fields(transcript, order, language))


def _written(transcript: Transcript, format: str) -> str:
    return "".join(f"{line}\n" for line in Formatter(format).lines(transcript))


def _fields(transcript: Transcript, order: TranscriptionRequest, language: str | None) -> dict[str, Any]:
    whole = transcript.hypothesis
    fields: dict[str, Any] = {"text": whole.text}
    if order.format == "verbose_json":
        passages = [passage for passage in transcript.passages if passage.hypothesis.text]
        found = Counter(filter(None, (passage.hypothesis.language for passage in passages)))
        fields |= {
            "task": "transcribe",
            "language": max(found, key=found.__getitem__, default=language or ""),
            "duration": round(transcript.duration, 3),
            "segments": [_segment(number, passage) for number, passage in enumerate(passages)],
        }
        if order.words:
            fields["words"] = [
                {"word": word.text, **_span(word.start, word.end), "probability": round(word.confidence, 4)}
                for word in whole.words
            ]
    if order.subtitles:
        fields |= {format: _written(transcript, format) for format in SUBTITLES}
    return fields


def _segment(number: int, passage: Passage) -> dict[str, Any]:
    """Typed clients need all of Whisper's fields, even those that mean nothing here."""
    text, words = passage.hypothesis.text, passage.hypothesis.words
    return {
        "id": number,
        **_span(passage.start, passage.end),
        "text": text,
        "tokens": list(map(int, passage.hypothesis.tokens)),
        "avg_logprob": round(fmean([math.log(max(word.confidence, 1e-6)) for word in words] or [0]), 4),
        "compression_ratio": round(len(text.encode()) / len(zlib.compress(text.encode())), 4),
        "seek": 0,
        "temperature": 0.0,
        "no_speech_prob": 0.0,
    }


def _span(start: float, end: float) -> dict[str, float]:
    return {"start": round(start, 3), "end": round(end, 3)}
