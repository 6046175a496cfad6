"""Refusals, in the shape of OpenAI's errors."""

from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from lm.support.errors import InputError

_TYPES = {429: "rate_limit_error", 500: "server_error"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: {"Retry-After": "1"}}


class Refusal(InputError):
    """`code` names the cause for programs, and `param` is the field at fault."""

    def __init__(self, message: str, code: str, status: int = 400, param: str | None = None) -> None:
        super().__init__(message)
        self.code, self.status, self.param = code, status, param


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError):
        return Refusal(str(error), "invalid_value")
    if isinstance(error, HTTPException):
        return Refusal(f"{error.detail}.", "unknown_url", error.status_code)
    return Refusal("The server failed. Its log has the cause.", "server_error", 500)


def describe(error: Exception) -> dict[str, dict[str, str | None]]:
    refusal = as_refusal(error)
    kind = _TYPES.get(refusal.status, "invalid_request_error")
    return {"error": {"message": str(refusal), "type": kind, "param": refusal.param, "code": refusal.code}}


def error_response(error: Exception) -> JSONResponse:
    status = as_refusal(error).status
    headers = error.headers if isinstance(error, HTTPException) else _HEADERS.get(status)
    return JSONResponse(describe(error), status, headers)
