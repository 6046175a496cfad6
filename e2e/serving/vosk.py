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
from e2e.serving.engine import Engine
from e2e.serving.errors import Refusal, describe
from e2e.serving.limits import Limits
from e2e.transcription.stream import Pcm, Result, Stream
from lm.support.errors import InputError

DEFAULT_RATE = 8000
"""Vosk's own. Its telephone clients rely on it, and send no config."""
Reply = dict[str, Any]


@dataclass(frozen=True)
class Config:
    sample_rate: int
    words: bool = True
    max_alternatives: int = 0
    phrase_list: tuple[str, ...] = ()
    language: str | None = None

    def updated(self, sent: Any) -> Self:
        """Other keys are passed over: above all `model`, with which Vosk loads from a path."""
        if not isinstance(sent, dict):
            raise InputError("config must be a JSON object.")
        changes = {}
        for name, (read, wanted) in _READERS.items():
            if sent.get(name) is not None:
                try:
                    changes[name] = read(sent[name])
                except (TypeError, ValueError, OverflowError):
                    raise InputError(f"config: {name} must be {wanted}.") from None
        check_rate("config", changes.get("sample_rate", self.sample_rate))
        return replace(self, **changes)


def _phrases(sent: Any) -> tuple[str, ...]:
    if not isinstance(sent, list):
        raise TypeError
    return tuple(phrase for phrase in map(str.strip, sent) if phrase not in ("", "[unk]"))


_READERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "sample_rate": (lambda sent: round(float(sent)), "a number"),
    "words": (bool, "true or false"),
    "max_alternatives": (int, "a number"),
    "phrase_list": (_phrases, "a list of phrases"),
    "language": (str.strip, "a code such as fr"),
}


class Listener:
    """One client's audio, and the replies to it."""

    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine, self._config, self._pcm = engine, config, Pcm()
        self._settings = engine.recognizer.settings
        self._stream: Stream | None = None
        self._partial = ""

    async def configure(self, sent: Any) -> None:
        """As in Vosk, the search is fixed by the first audio, and later phrases are passed over."""
        config = self._config.updated(sent)
        if self._stream and config.sample_rate != self._config.sample_rate:
            raise InputError("sample_rate cannot change once audio has been sent. Open another connection.")
        self._settings = await self._engine.settings(config.language, config.phrase_list)
        self._config = config

    async def accept_waveform(self, data: bytes) -> Reply:
        samples, results = self._pcm.samples(data), list[Result]()
        rate = self._pcm.rate or self._config.sample_rate
        for first in range(0, len(samples), rate):  # a second at a time, so that others get their turns
            if not self._stream:
                self._stream = await self._engine.run(
                    lambda: self._engine.recognizer.stream(rate, settings=self._settings)
                )
            results += await self._engine.run(self._stream.feed, samples[first : first + rate])
        if results:
            self._partial = "" if results[-1].final else results[-1].text
        return self._final(results) if any(each.final for each in results) else {"partial": self._partial}

    async def reset(self) -> Reply:
        self._partial = ""
        return self._final(await self._engine.run(self._stream.flush) if self._stream else [])

    async def finish(self) -> Reply:
        return self._final(await self._engine.run(self._stream.finish) if self._stream else [])

    def _final(self, results: list[Result]) -> Reply:
        """All the utterances that have ended, as one. Clients take `result` to have at least one word."""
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


class Streams:
    def __init__(self, engine: Engine, limits: Limits, rate: int) -> None:
        self._engine, self._limits, self._rate = engine, limits, rate
        self._closing = asyncio.Event()

    async def converse(self, socket: WebSocket) -> None:
        with self._engine.streams.share():
            try:
                await socket.accept()
                await socket.close(await self._answer(socket, Listener(self._engine, Config(self._rate))))
            except WebSocketDisconnect:
                pass
            except InputError as error:
                await _fail(socket, error, status.WS_1008_POLICY_VIOLATION)
            except Exception as error:
                await _fail(socket, error, status.WS_1011_INTERNAL_ERROR)
                raise

    async def drain(self) -> None:
        """Returns when no stream is left. Those that outlast the grace are ended, with their last words."""
        asyncio.get_running_loop().call_later(self._limits.grace_seconds, self._closing.set)
        while self._engine.streams.used:
            await asyncio.sleep(0.05)
        self._closing.set()

    async def _answer(self, socket: WebSocket, listener: Listener) -> int:
        """Returns the code to close with."""
        while (message := await self._receive(socket)) is not None:
            if isinstance(message, bytes):
                await _send(socket, await listener.accept_waveform(message))
            elif "config" in message:
                await listener.configure(message["config"])
            elif "reset" in message:
                await _send(socket, await listener.reset())
            else:
                break
        await _send(socket, await listener.finish())
        if message is not None:
            return status.WS_1000_NORMAL_CLOSURE
        if self._closing.is_set():
            return status.WS_1001_GOING_AWAY
        raise Refusal(f"Nothing has come for {self._limits.idle_seconds:g} s.", "timeout")

    async def _receive(self, socket: WebSocket) -> bytes | dict[str, Any] | None:
        """Audio or a command. None if the client is idle, or the server is closing."""
        if self._closing.is_set():
            return None
        waits = [asyncio.create_task(socket.receive()), asyncio.create_task(self._closing.wait())]
        await asyncio.wait(waits, timeout=self._limits.idle_seconds, return_when=asyncio.FIRST_COMPLETED)
        waits[1].cancel()
        if waits[0].cancel():
            return None
        message: Any = waits[0].result()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        return message["bytes"] if message.get("text") is None else _command(message["text"])


async def _send(socket: WebSocket, reply: Reply) -> None:
    """Spaced as Vosk spaces it, for clients that search the text in place of parsing it."""
    await socket.send_text(json.dumps(reply, ensure_ascii=False, indent=2, separators=(",", " : ")))


async def _fail(socket: WebSocket, error: Exception, code: int) -> None:
    with suppress(WebSocketDisconnect):
        await _send(socket, describe(error))
        await socket.close(code)


def _command(text: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(command := json.loads(text), dict) and command.keys() & {"config", "reset", "eof"}:
            return command
    raise InputError('A text message must be {"config": {...}}, {"reset": 1} or {"eof": 1}. Audio is binary.')
