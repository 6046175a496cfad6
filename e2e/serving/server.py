"""Listening, and stopping without losing work."""

import asyncio
import ipaddress
import logging
import math
import os
import signal
import socket
import threading

import uvicorn

from e2e.audio.reading import check_rate
from e2e.recognizers.base import Recognizer
from e2e.serving.access import Access
from e2e.serving.app import create_app
from e2e.serving.connections import drop_stalled
from e2e.serving.engine import Engine
from e2e.serving.limits import Limits
from e2e.serving.vosk import DEFAULT_RATE, Streams
from lm.support.errors import InputError

log = logging.getLogger(__name__)


def serve(
    recognizer: Recognizer,
    host: str = "127.0.0.1",
    port: int = 8000,
    *,
    name: str = "e2e",
    limits: Limits = Limits(),
    access: Access = Access(),
    rate: int = DEFAULT_RATE,
) -> None:
    """Answer until SIGTERM or Ctrl-C. `rate` is that of live audio whose client names none."""
    server = Server(recognizer, name, limits, access, rate)
    with bind(host, port) as listener:
        if not (access.key or ipaddress.ip_address(listener.getsockname()[0]).is_loopback):
            log.warning("There is no API key, so anyone who can reach this machine can use the server.")
        server.run([listener])


def bind(host: str, port: int) -> socket.socket:
    """It does not listen yet, so a proxy tries another replica until this one is ready."""
    if not 0 <= port < 1 << 16:
        raise InputError(f"--port must be from 0 to 65535, not {port}.")
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        listener.bind(address)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}, port {port} ({error.strerror}). Choose another --host or --port."
        ) from error
    return listener


class Server(uvicorn.Server):
    def __init__(self, recognizer: Recognizer, name: str, limits: Limits, access: Access, rate: int) -> None:
        check_rate("--rate", rate)
        self._name, self._limits, self._engine = name, limits, Engine(recognizer, limits)
        self._streams = Streams(self._engine, limits, rate)
        config = uvicorn.Config(
            create_app(name, self._engine, self._streams, limits, access),
            lifespan="off",
            log_level="warning",  # any lower, and it would log a key that is in a URL
            timeout_keep_alive=math.ceil(limits.idle_seconds),  # outlasts that of most clients
            ws_max_size=1 << 20,
            ws_per_message_deflate=False,
            ws_ping_interval=None,  # a pong can be stuck for long behind audio that was sent ahead
        )
        super().__init__(config)

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        if threading.current_thread() is not threading.main_thread():
            return super().run(sockets)
        # Once it has stopped, uvicorn raises the signal again. That must not kill the process.
        before = signal.signal(signal.SIGTERM, lambda *_: None)
        try:
            return super().run(sockets)
        finally:
            signal.signal(signal.SIGTERM, before)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await self._engine.warm_up()
        await super().startup(sockets)
        watch = drop_stalled(self.server_state.connections, self._limits.idle_seconds)
        self._watch = asyncio.create_task(watch)
        host, port = self.servers[0].sockets[0].getsockname()[:2]
        log.info(f"Serving {self._name} at http://{f'[{host}]' if ':' in host else host}:{port}")

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """By itself uvicorn waits for uploads, but cuts WebSockets off."""
        for server in self.servers:
            server.close()
        log.info("Finishing the work in hand.")
        await self._streams.drain()
        await super().shutdown(sockets)
