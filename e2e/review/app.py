"""The editor's routes. They name segments and recordings by number, so no request can name a file."""

import io
import json
import math
import sqlite3
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any
from urllib.parse import quote

import numpy as np
import soundfile
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from e2e.audio.reading import read_audio
from e2e.formats.conversion import fitted_to_format
from e2e.formats.writing import OUTPUT_FORMATS, output_format, transcript_bytes
from e2e.project.database import StorageError
from e2e.project.edits import Edit, EditConflict, apply_edit, segments_with_phrase
from e2e.project.queue import ReviewQueue
from e2e.project.recordings import ProjectRecording, get_recording
from e2e.project.segments import ProjectSegment, find_segment, neighbours
from e2e.project.store import Project
from e2e.review.summary import summarize
from e2e.web.access import Access, AccessMiddleware
from e2e.web.errors import ApiError, error_body, error_response
from e2e.web.pages import page_routes
from lm.support.errors import InputError

_QUEUE_HEAD_SEGMENTS = 8
_MAX_SEARCH_RESULTS = 100
_MAX_HISTORY_ENTRIES = 50
_MAX_EDIT_BYTES = 1 << 20
_MAX_AUDIO_SECONDS = 300
_MAX_PLAYBACK_RATE = 24_000  # Hz
_MIN_PLAYBACK_RATE = 8_000  # browsers refuse much less
_PEAK_AMPLITUDE = 0.9
_MAX_GAIN = 30  # soft speech is made louder, but silence is not
_API_HEADERS = {"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin"}


@dataclass
class DraftingState:
    """What the page says of the drafting that goes on beside it. It is empty when there is none."""

    message: str = ""


def create_app(project: Project, access: Access, drafting: DraftingState) -> Starlette:
    api = _Api(project, drafting)
    pages = page_routes(__package__)
    routes = [
        *pages,
        _get("/api/project", api.project_state),
        _get("/api/queue", api.queue),
        _get("/api/search", api.search),
        _get("/api/segments/{id:int}", api.segment),
        _get("/api/recordings", api.recordings),
        _get("/api/recordings/{id:int}", api.recording),
        _get("/api/recordings/{id:int}/audio", api.audio),
        _get("/api/recordings/{id:int}/export", api.export),
        Route("/api/edits", api.edit, methods=["POST"]),
    ]

    async def handle_error(_: HTTPConnection, error: Exception) -> Response:
        if isinstance(error, EditConflict):
            return JSONResponse(error_body(error) | {"current": _segment_json(error.current)}, 409)
        if isinstance(error, StorageError):  # the page keeps its edit, and sends it again
            error = ApiError(str(error), "storage", 503)
        return error_response(error)

    return Starlette(
        routes=routes,
        middleware=[Middleware(AccessMiddleware, access, public={route.path for route in pages})],
        exception_handlers=dict.fromkeys((InputError, HTTPException, Exception), handle_error),
    )


def _get(path: str, answer: Callable[[Request], Any]) -> Route:
    """Return a route that runs in a worker thread, and whose answer is a response or else JSON."""

    def endpoint(request: Request) -> Response:
        _refuse_other_sites(request)
        if request.path_params.get("id", 0) >= 2**63:
            raise HTTPException(404)
        result = answer(request)
        response = result if isinstance(result, Response) else _json_response(result)
        response.headers.update(_API_HEADERS)
        return response

    return Route(path, endpoint)


def _json_response(content: Any) -> Response:
    """Return JSON in ASCII, which can also hold a file name that is not valid Unicode."""
    return Response(json.dumps(content), media_type="application/json")


def _refuse_other_sites(request: Request) -> None:
    """Refuse what another site embeds, such as an ``<audio>`` element, whose request has no ``Origin``."""
    if request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        raise ApiError("Only the editor's own page may use this address.", "foreign_origin", 403)


class _Api:
    def __init__(self, project: Project, drafting: DraftingState) -> None:
        self._project = project
        self._drafting = drafting
        self._queue = ReviewQueue(project)

    def project_state(self, _: Request) -> dict[str, Any]:
        summary = summarize(self._project)
        return {
            "id": self._project.id,
            "name": self._project.folder.resolve().name,
            "progress": summary.progress,
            "share": summary.share_of_enough,
            "error_rates": list(map(str, summary.error_rates)),
            "advice": summary.advice,
            "drafting": self._drafting.message,
            "formats": {name: format.file_suffix for name, format in OUTPUT_FORMATS.items()},
        }

    def queue(self, _: Request) -> list[int]:
        return self._queue.first(_QUEUE_HEAD_SEGMENTS)

    def search(self, request: Request) -> dict[str, Any]:
        if not (phrase := request.query_params.get("phrase", "").strip()):
            raise InputError("Type the words to search for.")
        with self._project.reading() as connection:
            found, count = segments_with_phrase(connection, phrase, _MAX_SEARCH_RESULTS)
            names = [get_recording(connection, segment.recording).name for segment in found]
        segments = [_segment_json(each) | {"name": name} for each, name in zip(found, names, strict=True)]
        return {"count": count, "segments": segments}

    def segment(self, request: Request) -> dict[str, Any]:
        with self._project.reading() as connection:
            if not (segment := find_segment(connection, request.path_params["id"])):
                raise ApiError("This segment has been merged into another.", "no_segment", 404)
            before, after = neighbours(connection, segment)
            recording = get_recording(connection, segment.recording)
            query = "SELECT DISTINCT speaker FROM segments WHERE recording = ? AND speaker IS NOT NULL"
            return {
                "segment": _segment_json(segment),
                "before": before and _segment_json(before),
                "after": after and _segment_json(after),
                "recording": _recording_json(recording),
                "speakers": [speaker for (speaker,) in connection.execute(query, [recording.id])],
                "history": _history(connection, segment),
            }

    def recordings(self, _: Request) -> list[dict[str, Any]]:
        return list(map(_recording_json, self._project.recordings()))

    def recording(self, request: Request) -> list[dict[str, Any]]:
        return list(map(_segment_json, self._project.segments_of(self._named_recording(request))))

    def audio(self, request: Request) -> Response:
        """Return a stretch of a recording as 16-bit WAV, which every browser plays, at an even loudness."""
        recording = self._named_recording(request)
        start, end = (_seconds(request, name) for name in ("start", "end"))
        if not 0 < end - start <= _MAX_AUDIO_SECONDS:
            raise InputError(f"The end must lie after the start, by at most {_MAX_AUDIO_SECONDS} s.")
        rate = max(_MIN_PLAYBACK_RATE, min(recording.sample_rate, _MAX_PLAYBACK_RATE))
        samples = read_audio(recording.audio(self._project.folder), rate, start, end - start)
        gain = _PEAK_AMPLITUDE / max(float(np.abs(samples).max(initial=0)), _PEAK_AMPLITUDE / _MAX_GAIN)
        soundfile.write(file := io.BytesIO(), gain * samples, rate, "PCM_16", format="WAV")
        return Response(file.getvalue(), media_type="audio/wav")

    def export(self, request: Request) -> Response:
        recording = self._named_recording(request)
        format = request.query_params.get("format", "")
        name = quote(recording.name + output_format(format).file_suffix, safe="")
        (transcript,) = fitted_to_format([self._project.transcript(recording)], format, recording.name)
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{name}"}
        return Response(transcript_bytes(transcript, format), 200, headers, "application/octet-stream")

    async def edit(self, request: Request) -> Response:
        _refuse_other_sites(request)
        if (
            request.headers.get("content-type") != "application/json"
        ):  # which no form of another site can send
            raise ApiError("Send the edit as application/json.", "invalid_value", 415)
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > _MAX_EDIT_BYTES:
                raise ApiError("This text is too long for one segment.", "too_large", 413)
        changed = await run_in_threadpool(apply_edit, self._project, self._parse_edit(body))
        segments = [_segment_json(segment) for segment in changed.values() if segment]
        return _json_response({"segments": segments, "removed": [id_ for id_ in changed if not changed[id_]]})

    def _parse_edit(self, body: bytes) -> Edit:
        try:
            arguments = json.loads(body)
            project, *names = (arguments.pop(name) for name in ("project", "id", "editor", "action"))
        except (ValueError, RecursionError, KeyError, TypeError, AttributeError):
            raise InputError("An edit is a JSON object with project, id, editor and action.") from None
        if not all(isinstance(name, str) and name and name.isascii() for name in names):
            raise InputError("An edit's id, editor and action are ASCII text.")
        if project != self._project.id:
            raise ApiError("Another project is now served at this address.", "other_project", 503)
        return Edit(names[0], names[1], names[2], arguments)

    def _named_recording(self, request: Request) -> ProjectRecording:
        with self._project.reading() as connection:
            return get_recording(connection, request.path_params["id"])


def _seconds(request: Request, name: str) -> float:
    try:
        seconds = float(request.query_params.get(name, ""))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"{name} must be a number of seconds, from 0 up.")
    return seconds


def _segment_json(segment: ProjectSegment | None) -> dict[str, Any]:
    if segment is None:
        return {}
    shown = ("id", "recording", "start", "end", "status", "split", "speaker", "revision", "text")
    return {name: getattr(segment, name) for name in shown} | {"words": list(map(asdict, segment.words))}


def _recording_json(recording: ProjectRecording) -> dict[str, Any]:
    return {name: getattr(recording, name) for name in ("id", "name", "duration", "language")}


def _history(connection: sqlite3.Connection, segment: ProjectSegment) -> list[dict[str, str]]:
    """Return the segment's earlier texts, the latest first: those that edits replaced, and the drafts."""
    query = """SELECT time, before FROM history JOIN edits ON edit = number
               WHERE segment = ? AND before IS NOT NULL ORDER BY number DESC LIMIT ?"""
    replaced_at = {
        json.loads(before)["text"]: time
        for time, before in connection.execute(query, [segment.id, _MAX_HISTORY_ENTRIES])
    }
    names = dict(connection.execute("SELECT id, name FROM models").fetchall())
    known = {segment.text, *segment.drafts.values()}
    return [
        *({"text": text, "time": time} for text, time in replaced_at.items() if text not in known),
        *(
            {"text": text, "model": names[model]}
            for model, text in sorted(segment.drafts.items(), reverse=True)
        ),
    ]
