"""OpenAI's ``POST /v1/audio/transcriptions``: its request fields and its response formats."""

import asyncio
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from starlette.datastructures import FormData, UploadFile
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.serving.engine import Engine
from e2e.serving.errors import ApiError, error_body
from e2e.serving.forms import FormReceiver
from e2e.serving.uploads import UploadQueue

# The response formats that are not JSON, each with our own name for it and its media type.
_TEXT_FORMATS = {"text": ("txt", "text/plain"), "srt": ("srt", "text/plain"), "vtt": ("vtt", "text/vtt")}
_SUBTITLE_FORMATS = ("srt", "vtt")
_MIN_CONFIDENCE = 1e-6  # keeps avg_logprob finite


@dataclass(frozen=True)
class TranscriptionRequest:
    """The form fields that this server honours. All others, `model` among them, are ignored."""

    file: UploadFile
    format: str
    language: str | None
    keywords: Sequence[str]
    words: bool
    subtitles: bool
    stream: bool

    @classmethod
    def from_form(cls, form: FormData) -> Self:
        """Parse and validate a multipart form. Raises `ApiError` for a missing file or a bad value."""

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
            format=next(iter(values("response_format", "json", "verbose_json", *_TEXT_FORMATS)), "json"),
            language=next(iter(values("language")), None),
            keywords=values("keywords"),
            words="word" in values("timestamp_granularities", "word", "segment"),
            subtitles="subtitles" in values("include"),
            stream="true" in values("stream", "true", "false"),
        )


@dataclass(frozen=True)
class TranscriptionEndpoint:
    """The ASGI endpoint, which answers with one response or with server-sent events."""

    engine: Engine
    forms: FormReceiver
    uploads: UploadQueue

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        events = _EventStream(send)
        self.uploads.slots.check()
        try:
            async with self.forms.receive(request) as form:
                options = TranscriptionRequest.from_form(form)
                with self.uploads.slots.reserve():
                    transcriber = await self.engine.transcriber_for(options.language, options.keywords)
                    on_draft = events.send_draft if options.stream else None
                    transcript = await self.uploads.transcribe(request, options.file, transcriber, on_draft)
        except ClientDisconnect:
            return
        except Exception as error:
            if events.has_begun:
                await events.end(error_body(error))
            raise
        language = transcriber.recognizer.settings.language
        if options.stream:
            fields = await asyncio.to_thread(_json_fields, transcript, options, language)
            delta = {"type": "transcript.text.delta", "delta": fields["text"]}
            await events.end(delta, {"type": "transcript.text.done", **fields})
        else:
            response = await asyncio.to_thread(_build_response, transcript, options, language)
            await response(scope, receive, send)


class _EventStream:
    """A response of server-sent events.

    Status 200 is sent only with the first event, so an error before that still gets its own HTTP status.
    """

    def __init__(self, send: Send) -> None:
        self._send, self.has_begun = send, False

    async def send_draft(self, draft: str) -> None:
        """Send a chunk's text as a comment. It cannot be a delta, since stitching may yet remove words."""
        await self._write(f": {json.dumps(draft)}\n")

    async def end(self, *events: dict[str, Any]) -> None:
        """Send the final events, and close the response."""
        for event in events:
            await self._write(f"data: {json.dumps(event)}\n\n")
        await self._send({"type": "http.response.body"})

    async def _write(self, text: str) -> None:
        if not self.has_begun:
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
            self.has_begun = True
        await self._send({"type": "http.response.body", "body": text.encode(), "more_body": True})


def _build_response(transcript: Transcript, options: TranscriptionRequest, language: str | None) -> Response:
    if options.format in _TEXT_FORMATS:
        our_format, media_type = _TEXT_FORMATS[options.format]
        return Response(transcript.render(our_format), media_type=media_type)
    return JSONResponse(_json_fields(transcript, options, language))


def _json_fields(
    transcript: Transcript, options: TranscriptionRequest, language: str | None
) -> dict[str, Any]:
    """Return the body of a JSON response. `language` is reported if the model gave none."""
    fields: dict[str, Any] = {"text": transcript.text}
    if options.format == "verbose_json":
        segments = [segment for segment in transcript.segments if segment.text]
        detected_language = transcript.language if segments else None
        fields |= {
            "task": "transcribe",
            "language": detected_language or language or "",
            "duration": round(transcript.duration, 3),
            "segments": [_segment_json(number, segment) for number, segment in enumerate(segments)],
        }
        if options.words:
            fields["words"] = [
                {
                    "word": word.text,
                    **_times_json(word.start, word.end),
                    "probability": round(word.confidence, 4),
                }
                for word in transcript.words
            ]
    if options.subtitles:
        fields |= {format: transcript.render(format) for format in _SUBTITLE_FORMATS}
    return fields


def _segment_json(number: int, segment: Segment) -> dict[str, Any]:
    """Return a segment of ``verbose_json``. Typed clients need every field, so some are constants."""
    text_bytes = segment.text.encode()
    log_confidences = [math.log(max(word.confidence, _MIN_CONFIDENCE)) for word in segment.words]
    return {
        "id": number,
        **_times_json(*segment.span),
        "text": segment.text,
        "tokens": list(map(int, segment.tokens)),
        "avg_logprob": round(fmean(log_confidences or [0]), 4),
        "compression_ratio": round(len(text_bytes) / len(zlib.compress(text_bytes)), 4),
        "seek": 0,
        "temperature": 0.0,
        "no_speech_prob": 0.0,
    }


def _times_json(start: float, end: float) -> dict[str, float]:
    return {"start": round(start, 3), "end": round(end, 3)}
