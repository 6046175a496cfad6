"""Vosk's WebSocket protocol.

A client may send ``{"config": {...}}``, which gets no reply. Then it sends 16-bit samples, ``{"reset": 1}``
to end an utterance, and ``{"eof": 1}`` to end the stream. Each of those gets exactly one reply, and most
clients wait for it before they send more.
"""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Self

from starlette import status
from starlette.websockets import WebSocket, WebSocketDisconnect

from e2e.audio.reading import check_rate
from e2e.serving.engine import ClientSettings, Engine
from e2e.serving.limits import Limits
from e2e.transcription.stream import Pcm, Result, Stream
from e2e.web.errors import ApiError, error_body
from lm.support.errors import InputError

DEFAULT_RATE = 8000
"""Vosk's default sample rate in Hz. Its telephony clients rely on it, and send no config."""
_DRAIN_POLL_SECONDS = 0.05
Reply = dict[str, Any]


@dataclass(frozen=True)
class VoskConfig:
    """The fields of a ``config`` message that this server honours."""

    sample_rate: int
    words: bool = True
    max_alternatives: int = 0
    phrase_list: tuple[str, ...] = ()
    language: str | None = None

    def updated(self, sent: Any) -> Self:
        """Return this config with the fields of a ``config`` message.

        Unknown keys are ignored. So is ``model``, with which Vosk would load a model from a path.
        """
        if not isinstance(sent, dict):
            raise InputError("config must be a JSON object.")
        changes = {}
        for name, (read, expected) in _CONFIG_FIELDS.items():
            if sent.get(name) is not None:
                try:
                    changes[name] = read(sent[name])
                except (TypeError, ValueError, OverflowError):
                    raise InputError(f"config: {name} must be {expected}.") from None
        check_rate("config", changes.get("sample_rate", self.sample_rate))
        return replace(self, **changes)


def _parse_phrases(sent: Any) -> tuple[str, ...]:
    if not isinstance(sent, list):
        raise TypeError
    return tuple(phrase for phrase in map(str.strip, sent) if phrase not in ("", "[unk]"))


# Each field's parser, and what an error message says that it must be.
_CONFIG_FIELDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "sample_rate": (lambda sent: round(float(sent)), "a number"),
    "words": (bool, "true or false"),
    "max_alternatives": (int, "a number"),
    "phrase_list": (_parse_phrases, "a list of phrases"),
    "language": (str.strip, "a code such as fr"),
}


class VoskSession:
    """The streaming recognition state of one WebSocket client."""

    def __init__(self, engine: Engine, config: VoskConfig) -> None:
        self._engine = engine
        self._config = config
        self._pcm = Pcm()
        self._transcriber = engine.default_transcriber
        self._stream: Stream | None = None
        self._partial = ""

    async def configure(self, sent: Any) -> None:
        """Apply a ``config`` message. As in Vosk, phrases sent after the first audio have no effect."""
        config = self._config.updated(sent)
        if self._stream and config.sample_rate != self._config.sample_rate:
            raise InputError("sample_rate cannot change once audio has been sent. Open another connection.")
        settings = ClientSettings(config.language, keywords=config.phrase_list)
        self._transcriber = await self._engine.transcriber_for(settings)
        self._config = config

    async def accept_waveform(self, data: bytes) -> Reply:
        """Decode PCM bytes. Returns a final result if an endpoint was detected, and else a partial one."""
        samples = self._pcm.samples(data)
        results: list[Result] = []
        rate = self._pcm.rate or self._config.sample_rate
        for first in range(0, len(samples), rate):  # a second at a time, so that other clients can run
            if not self._stream:
                self._stream = await self._engine.run(self._transcriber.stream, rate)
            results += await self._engine.run(self._stream.feed, samples[first : first + rate])
        if results:
            self._partial = "" if results[-1].final else results[-1].text
        return (
            self._final_reply(results) if any(each.final for each in results) else {"partial": self._partial}
        )

    async def reset(self) -> Reply:
        """Force an endpoint, and return the final result. The stream stays open."""
        self._partial = ""
        return self._final_reply(await self._engine.run(self._stream.flush) if self._stream else [])

    async def finish(self) -> Reply:
        """End the stream, and return the final result."""
        return self._final_reply(await self._engine.run(self._stream.finish) if self._stream else [])

    def _final_reply(self, results: list[Result]) -> Reply:
        """Merge the final results into one reply. Clients assume that ``result`` is never an empty list."""
        finals = [result for result in results if result.final]
        words = [word for result in finals for word in result.words]
        reply: Reply = {"text": " ".join(result.text for result in finals)}
        if words and self._config.words:
            reply["result"] = [
                {
                    "conf": round(word.confidence, 4),
                    "start": round(word.start, 3),
                    "end": round(word.end, 3),
                    "word": word.text,
                }
                for word in words
            ]
        if self._config.max_alternatives > 0:
            confidence = round(fmean([word.confidence for word in words] or [1]), 4)
            return {"alternatives": [{"confidence": confidence, **reply}]}
        return reply


class VoskEndpoint:
    """The WebSocket endpoint. `rate` is the sample rate for clients that declare none."""

    def __init__(self, engine: Engine, limits: Limits, rate: int) -> None:
        self._engine = engine
        self._limits = limits
        self._rate = rate
        self._closing = asyncio.Event()

    async def handle(self, socket: WebSocket) -> None:
        """Serve one connection until it closes."""
        with self._engine.streams.reserve():
            try:
                await socket.accept()
                session = VoskSession(self._engine, VoskConfig(self._rate))
                close_code = await self._run_session(socket, session)
                await socket.close(close_code)
            except WebSocketDisconnect:
                pass
            except InputError as error:
                await _close_with_error(socket, error, status.WS_1008_POLICY_VIOLATION)
            except Exception as error:
                await _close_with_error(socket, error, status.WS_1011_INTERNAL_ERROR)
                raise

    async def drain(self) -> None:
        """Wait until no stream is open. After the grace period, streams get their final result and close."""
        asyncio.get_running_loop().call_later(self._limits.grace_seconds, self._closing.set)
        while self._engine.streams.used:
            await asyncio.sleep(_DRAIN_POLL_SECONDS)
        self._closing.set()

    async def _run_session(self, socket: WebSocket, session: VoskSession) -> int:
        """Reply to the client's messages until the stream ends, and return the WebSocket close code."""
        while (message := await self._receive(socket)) is not None:
            if isinstance(message, bytes):
                await _send(socket, await session.accept_waveform(message))
            elif "config" in message:
                await session.configure(message["config"])
            elif "reset" in message:
                await _send(socket, await session.reset())
            else:
                break
        await _send(socket, await session.finish())
        if message is not None:
            return status.WS_1000_NORMAL_CLOSURE
        if self._closing.is_set():
            return status.WS_1001_GOING_AWAY
        raise ApiError(f"Nothing has been received for {self._limits.idle_seconds:g} s.", "timeout")

    async def _receive(self, socket: WebSocket) -> bytes | dict[str, Any] | None:
        """Return the next audio or command, or None if the client is idle or the server is shutting down."""
        if self._closing.is_set():
            return None
        receiving = asyncio.create_task(socket.receive())
        closing = asyncio.create_task(self._closing.wait())
        timeout = self._limits.idle_seconds
        await asyncio.wait([receiving, closing], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
        closing.cancel()
        if receiving.cancel():  # it was still pending
            return None
        message: Any = receiving.result()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        return message["bytes"] if message.get("text") is None else _parse_command(message["text"])


async def _send(socket: WebSocket, reply: Reply) -> None:
    """Send a reply with Vosk's own spacing, since some clients search the text instead of parsing it."""
    await socket.send_text(json.dumps(reply, ensure_ascii=False, indent=2, separators=(",", " : ")))


async def _close_with_error(socket: WebSocket, error: Exception, code: int) -> None:
    with suppress(WebSocketDisconnect):
        await _send(socket, error_body(error))
        await socket.close(code)


def _parse_command(text: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(command := json.loads(text), dict) and command.keys() & {"config", "reset", "eof"}:
            return command
    raise InputError('A text message must be {"config": {...}}, {"reset": 1} or {"eof": 1}. Audio is binary.')
