"""OpenAI's ``POST /v1/audio/transcriptions`` and ``POST /v1/audio/translations``."""

import asyncio
import json
from dataclasses import dataclass
from itertools import count
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send

from e2e.formats.segment import Segment
from e2e.hypothesis import join_words
from e2e.serving.engine import Engine
from e2e.serving.forms import FormReceiver
from e2e.serving.openai_request import AudioRequest
from e2e.serving.openai_response import build_response, diarized_json, json_fields, logprobs_json
from e2e.serving.uploads import UploadQueue
from e2e.transcription.progress import Progress
from e2e.web.errors import ApiError, error_body


@dataclass(frozen=True)
class AudioEndpoint:
    """The ASGI endpoint, which answers with one response or with server-sent events."""

    engine: Engine
    forms: FormReceiver
    uploads: UploadQueue
    translate: bool = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection = Request(scope, receive)
        events = None
        self.uploads.slots.check()
        try:
            async with self.forms.receive(connection) as form:
                request = AudioRequest.from_form(form, self.translate)
                if request.settings.keywords and self.engine.recognizer.settings.search == "greedy":
                    message = "Leave keywords out: this server's greedy search cannot favour words."
                    raise ApiError(message, "unsupported_parameter", param="keywords")
                events = _EventStream(send, request) if request.stream else None
                with self.uploads.slots.reserve():
                    transcriber = await self.engine.transcriber_for(request.settings)
                    diarizer = await asyncio.to_thread(
                        self.engine.diarizers.for_request, request.format == "diarized_json", request.voices
                    )
                    on_update = events.send_update if events else None
                    transcript = await self.uploads.transcribe(
                        connection, request.file, transcriber.with_diarizer(diarizer), on_update
                    )
        except ClientDisconnect:
            return
        except Exception as error:
            if events and events.has_begun:
                await events.end(error_body(error))
            raise
        settings = transcriber.recognizer.settings
        if events:
            await events.send_done(await asyncio.to_thread(json_fields, transcript, request, settings))
        else:
            response = await asyncio.to_thread(build_response, transcript, request, settings)
            await response(scope, receive, send)


class _EventStream:
    """A response of server-sent events.

    Status 200 is sent only with the first event, so an error before that still gets its own HTTP status.
    """

    def __init__(self, send: Send, request: AudioRequest) -> None:
        self._send = send
        self._includes = request.includes
        self._is_diarized = request.format == "diarized_json"
        self._segment_numbers = count()
        self._last_text = ""
        self.has_begun = False

    async def send_update(self, update: Segment | Progress) -> None:
        """Send a finished segment as a delta, or the progress if the client has asked for that."""
        if isinstance(update, Segment):
            if update.text:
                await self._write(f": {json.dumps(update.text)}\n")
                await self._send_delta(update)
                if self._is_diarized:
                    await self._send_event(diarized_json(next(self._segment_numbers), update))
        elif "progress" in self._includes:
            times = {name: getattr(update, name) for name in ("seconds", "total_seconds", "seconds_left")}
            await self._send_event({"type": "transcript.progress", **times})

    async def send_done(self, fields: dict[str, Any]) -> None:
        """Send the whole result, after at least one delta, and close the response."""
        if not self._last_text:
            await self._send_delta(Segment(""))
        await self.end({"type": "transcript.text.done", **fields})

    async def end(self, event: dict[str, Any]) -> None:
        """Send the last event, and close the response."""
        await self._send_event(event)
        await self._send({"type": "http.response.body"})

    async def _send_delta(self, segment: Segment) -> None:
        """Send a segment's text, after a space if its script needs one."""
        delta = join_words(filter(None, [self._last_text, segment.text]))[len(self._last_text) :]
        self._last_text = segment.text
        event: dict[str, Any] = {"type": "transcript.text.delta", "delta": delta}
        if "logprobs" in self._includes:
            event["logprobs"] = logprobs_json(delta, segment.words)
        await self._send_event(event)

    async def _send_event(self, event: dict[str, Any]) -> None:
        await self._write(f"data: {json.dumps(event)}\n\n")

    async def _write(self, text: str) -> None:
        if not self.has_begun:
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
            self.has_begun = True
        await self._send({"type": "http.response.body", "body": text.encode(), "more_body": True})
