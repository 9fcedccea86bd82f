"""Serves the console's static files. They hold no data, so they are open without a token."""

from importlib.resources import files
from pathlib import PurePath

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Trusted Types make the browser refuse any text as markup, should a script ever try it with an ID.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def console_routes() -> list[BaseRoute]:
    """A route for each file, so that no path from a request ever reaches the file system."""
    folder = files(__name__)
    routes = [_file_route("/", (folder / "index.html").read_bytes(), "text/html")]
    for file in folder.iterdir():
        if media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix):
            routes.append(_file_route(f"/console/{file.name}", file.read_bytes(), media_type))
    return routes


def _file_route(path: str, body: bytes, media_type: str) -> BaseRoute:
    async def send_file(request: Request) -> Response:
        return Response(body, headers=_HEADERS, media_type=media_type)

    return Route(path, send_file)
