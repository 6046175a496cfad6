"""Error responses in the format of OpenAI's API."""

from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from lm.support.errors import InputError

_ERROR_TYPES_BY_STATUS = {429: "rate_limit_error", 500: "server_error", 507: "server_error"}
_HEADERS_BY_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    429: {"Retry-After": "1"},
}


class ApiError(InputError):
    """An error to send to the client, with a machine-readable `code` and the `param` that is at fault."""

    def __init__(self, message: str, code: str, status: int = 400, param: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.status = status
        self.param = param


def as_api_error(error: Exception) -> ApiError:
    """Convert any exception to an `ApiError`. The details of an unexpected one are not disclosed."""
    if isinstance(error, ApiError):
        return error
    if isinstance(error, InputError):
        return ApiError(str(error), "invalid_value")
    if isinstance(error, HTTPException):
        return ApiError(f"{error.detail}.", "unknown_url", error.status_code)
    return ApiError("The server failed. Its log has the cause.", "server_error", 500)


def error_body(error: Exception) -> dict[str, dict[str, str | None]]:
    """Return the JSON body that reports `error`."""
    api_error = as_api_error(error)
    kind = _ERROR_TYPES_BY_STATUS.get(api_error.status, "invalid_request_error")
    return {
        "error": {"message": str(api_error), "type": kind, "param": api_error.param, "code": api_error.code}
    }


def error_response(error: Exception) -> JSONResponse:
    """Return the HTTP response that reports `error`."""
    status = as_api_error(error).status
    headers = error.headers if isinstance(error, HTTPException) else _HEADERS_BY_STATUS.get(status)
    return JSONResponse(error_body(error), status, headers)
