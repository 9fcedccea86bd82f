"""Errors as RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from helios.errors import HeliosError


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    text = detail.encode(errors="replace").decode()
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": text}
    extra = {
        401: {"WWW-Authenticate": "Bearer"},
        413: {"Connection": "close"},  # the rest of the body is never read
        429: {"Retry-After": "1"},
        503: {"Retry-After": "1"},
    }
    return Response(
        orjson.dumps(document),
        status,
        extra.get(status, {}) | dict(headers or {}),
        "application/problem+json",
    )


def problem_for(error: HeliosError) -> Response:
    return problem(error.status, str(error))


async def _helios_error(request: Request, error: HeliosError) -> Response:
    return problem_for(error)


async def _routing_error(request: Request, error: HTTPException) -> Response:
    reasons = {404: "is no route", 405: f"does not take {request.method}"}
    detail = (
        f"{request.url.path[:200]} {reasons[error.status_code]}"
        if error.status_code in reasons
        else error.detail
    )
    return problem(error.status_code, detail, error.headers)


async def _fault(request: Request, error: Exception) -> Response:
    return problem(500, f"a fault in Helios ({type(error).__name__}); the worker's log has the details")


EXCEPTION_HANDLERS: dict[Any, Any] = {
    HeliosError: _helios_error,
    HTTPException: _routing_error,
    Exception: _fault,
}
