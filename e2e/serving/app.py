"""The ASGI application: its routes and its middleware."""

import time
from importlib.resources import files
from typing import NoReturn

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute

from e2e.serving.access import Access, AccessMiddleware
from e2e.serving.connections import LingeringCloseMiddleware
from e2e.serving.engine import Engine
from e2e.serving.errors import ApiError, error_response
from e2e.serving.forms import FormReceiver
from e2e.serving.limits import Limits
from e2e.serving.openai_api import AudioEndpoint
from e2e.serving.uploads import UploadQueue
from e2e.serving.vosk import VoskEndpoint
from lm.support.errors import InputError

_PAGE_FILES = {  # each route's file and media type
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "client", "microphone", "pcm")},
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; media-src blob:; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}


def create_app(name: str, engine: Engine, streams: VoskEndpoint, limits: Limits, access: Access) -> Starlette:
    """Return the application that serves `engine`'s recogniser under the model name `name`."""
    forms = FormReceiver(limits)
    uploads = UploadQueue(engine, limits)
    model = {"id": name, "object": "model", "created": int(time.time()), "owned_by": "e2e"}

    async def health(_: Request) -> Response:
        return JSONResponse({"status": "ok", "uploads": uploads.slots.used, "streams": engine.streams.used})

    async def models(_: Request) -> Response:
        return JSONResponse({"object": "list", "data": [model]})

    async def one_model(_: Request) -> Response:
        """Answer for any id, since a transcription request may name any model too."""
        return JSONResponse(model)

    async def refuse_realtime(_: HTTPConnection) -> NoReturn:
        message = (
            "This server does not have OpenAI's Realtime API. For live audio, use Vosk's protocol on a "
            "WebSocket at /. For files, use /v1/audio/transcriptions."
        )
        raise ApiError(message, "unsupported_api", 404)

    async def handle_error(_: HTTPConnection, error: Exception) -> Response:
        return error_response(error)

    routes = [
        Route("/v1/audio/transcriptions", AudioEndpoint(engine, forms, uploads), methods=["POST"]),
        Route(
            "/v1/audio/translations", AudioEndpoint(engine, forms, uploads, translate=True), methods=["POST"]
        ),
        Route("/v1/models", models),
        Route("/v1/models/{id:path}", one_model),
        Route("/v1/realtime{rest:path}", refuse_realtime, methods=["GET", "POST"]),
        WebSocketRoute("/v1/realtime{rest:path}", refuse_realtime),
        Route("/health", health),
        WebSocketRoute("/{anywhere:path}", streams.handle),
        *(Route(path, _page_file) for path in _PAGE_FILES),
    ]
    middleware = [
        Middleware(LingeringCloseMiddleware, limits.idle_seconds),
        Middleware(CORSMiddleware, list(access.origins), allow_methods=["GET", "POST"], allow_headers=["*"]),
        Middleware(AccessMiddleware, access, public={"/health", *_PAGE_FILES}),
    ]
    handlers = dict.fromkeys((InputError, HTTPException, Exception), handle_error)
    return Starlette(routes=routes, middleware=middleware, exception_handlers=handlers)


def _page_file(request: Request) -> Response:
    name, media_type = _PAGE_FILES[request.scope["path"]]
    return Response((files(__package__) / "page" / name).read_bytes(), 200, _PAGE_HEADERS, media_type)
