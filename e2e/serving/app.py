"""The ASGI application: its routes and its middleware."""

import time
from typing import NoReturn

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute

from e2e.serving.connections import LingeringCloseMiddleware
from e2e.serving.engine import Engine
from e2e.serving.forms import FormReceiver
from e2e.serving.limits import Limits
from e2e.serving.openai_api import AudioEndpoint
from e2e.serving.openai_request import uploaded_file
from e2e.serving.uploads import UploadQueue
from e2e.serving.vosk import VoskEndpoint
from e2e.web.access import Access, AccessMiddleware
from e2e.web.errors import ApiError, error_response
from e2e.web.pages import page_routes
from lm.support.errors import InputError


def create_app(name: str, engine: Engine, streams: VoskEndpoint, limits: Limits, access: Access) -> Starlette:
    """Return the application that serves `engine`'s recogniser under the model name `name`."""
    forms = FormReceiver(limits)
    uploads = UploadQueue(engine, limits)
    model = {"id": name, "object": "model", "created": int(time.time()), "owned_by": "e2e"}
    model["languages"] = list(engine.recognizer.selectable_languages)
    pages = page_routes(__package__)

    async def playable(request: Request) -> Response:
        """Return an upload as FLAC, for the page to play a format that its browser lacks."""
        async with forms.receive(request) as form:
            with uploads.slots.reserve():
                return Response(await uploads.as_flac(uploaded_file(form)), media_type="audio/flac")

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
        Route("/playable", playable, methods=["POST"]),
        Route("/health", health),
        WebSocketRoute("/{anywhere:path}", streams.handle),
        *pages,
    ]
    middleware = [
        Middleware(LingeringCloseMiddleware, limits.idle_seconds),
        Middleware(CORSMiddleware, list(access.origins), allow_methods=["GET", "POST"], allow_headers=["*"]),
        Middleware(AccessMiddleware, access, public={"/health", *(route.path for route in pages)}),
    ]
    handlers = dict.fromkeys((InputError, HTTPException, Exception), handle_error)
    return Starlette(routes=routes, middleware=middleware, exception_handlers=handlers)
