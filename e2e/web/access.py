"""Access control: the API key, and protection against cross-origin requests and DNS rebinding."""

import ipaddress
import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field

from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from e2e.web.errors import ApiError, error_response
from lm.support.errors import InputError

KEY_VARIABLE = "E2E_API_KEY"
_HOST = re.compile(r"[\w.-]+")
_ORIGIN = re.compile(r"[a-z][a-z+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:\d+)?")


@dataclass(frozen=True)
class Access:
    """Who may use the server.

    Args:
        key: The API key that clients must send as a bearer token. None requires no key.
        hosts: The server's host names, besides localhost and IP addresses. With a key, any name is accepted.
        origins: The origins of other web sites whose pages may call the server (CORS).
    """

    key: str | None = field(default=None, repr=False)
    hosts: Collection[str] = ()
    origins: Collection[str] = ()

    def __post_init__(self) -> None:
        if self.key is not None and not re.fullmatch(r"[!-~]+", self.key):
            raise InputError(
                "The API key must be ASCII letters, digits and punctuation: not empty, and no spaces."
            )
        for host in self.hosts:
            if not _HOST.fullmatch(host):
                raise InputError(f"--allow-host {host}: give only a name, such as asr.example.com.")
        for origin in self.origins:
            if not _ORIGIN.fullmatch(origin):
                raise InputError(
                    f"--allow-origin {origin}: write it as a browser does, such as https://example.com:8443."
                )

    def check_site(self, connection: HTTPConnection) -> None:
        """Raise a 403 error for a cross-origin request, or for one to an unknown host name.

        Browsers name the calling page in `Origin`. Under DNS rebinding, a site points its own name at this
        machine, and only `Host` reveals that. A request without `Host` does not come from a browser.
        """
        host = connection.headers.get("host", "").lower()
        origin = connection.headers.get("origin")
        if origin is not None and origin not in self.origins and origin.partition("://")[2] != host:
            message = f"Pages of {origin} may not use this server. Start it with --allow-origin to let them."
            raise ApiError(message, "foreign_origin", 403)
        name = re.sub(r":\d+$", "", host).strip("[]")
        if not (self.key or _is_ip_address(name) or name in ("", "localhost", *map(str.lower, self.hosts))):
            message = f"This server does not answer to the name {name}. Start it with --allow-host to let it."
            raise ApiError(message, "foreign_host", 403)

    def check_key(self, connection: HTTPConnection) -> None:
        """Raise a 401 error unless the request has the API key, or no key is required."""
        scheme, _, offered = connection.headers.get("authorization", "").partition(" ")
        offered = offered.strip() if scheme.lower() == "bearer" else ""
        if connection.scope["type"] == "websocket":  # a browser's WebSocket can send no headers
            offered = connection.query_params.get("key", offered)
        if self.key and not secrets.compare_digest(offered.encode(), self.key.encode()):
            message = "The API key is missing or wrong. Send it as Authorization: Bearer KEY."
            raise ApiError(message, "invalid_api_key", 401)


def _is_ip_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class AccessMiddleware:
    """ASGI middleware that enforces `access`. The `public` paths need no API key."""

    app: ASGIApp
    access: Access
    public: Collection[str]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self.app
        connection = HTTPConnection(scope)
        try:
            self.access.check_site(connection)
            if scope["type"] == "websocket" or scope["path"] not in self.public:
                self.access.check_key(connection)
        except ApiError as error:
            app = error_response(error)
        await app(scope, receive, send)
