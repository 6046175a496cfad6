"""Serving a page's files. They are plain HTML, CSS and JavaScript modules, which need no build step."""

from functools import partial
from importlib.resources import files
from importlib.resources.abc import Traversable

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; media-src blob:; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}


def page_routes(package: str) -> list[Route]:
    """Return a route for each file in a package's ``page`` folder, and for each that all pages share."""
    found = [*(files(__package__) / "static").iterdir(), *(files(package) / "page").iterdir()]
    return [
        Route("/" + file.name.removesuffix("index.html"), partial(_respond, file, media_type))
        for file in found
        if (media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]))
    ]


def _respond(file: Traversable, media_type: str, _: Request) -> Response:
    return Response(file.read_bytes(), 200, _HEADERS, media_type)
