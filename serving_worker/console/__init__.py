"""The console's static files."""

from starlette.routing import BaseRoute


def console_routes() -> list[BaseRoute]:
    return []
