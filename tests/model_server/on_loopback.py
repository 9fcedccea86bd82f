"""Runs a KServe script on 127.0.0.1 and $PORT, since KServe has no setting for its address.

It prints the form of each exchange. Under /json-only, KServe does not get the header that binary tensors need, and so
refuses them.
"""

import os
import runpy
import sys

import uvicorn
from uvicorn.importer import import_from_string

LENGTH = b"inference-header-content-length"


def watched(app):
    async def call(scope, receive, send):
        if scope["type"] != "http":
            return await app(scope, receive, send)
        path = scope["path"]
        if path.startswith("/json-only"):
            scope["path"] = path.removeprefix("/json-only")
            scope["headers"] = [field for field in scope["headers"] if field[0] != LENGTH]

        async def noting(message):
            if message.get("status") == 200:
                forms = ["binary" if LENGTH in dict(each["headers"]) else "json" for each in (scope, message)]
                print("EXCHANGE", path, *forms, flush=True)
            await send(message)

        await app(scope, receive, noting)

    return call


class OnLoopback(uvicorn.Config):
    def __init__(self, app, **options):
        address = {"host": "127.0.0.1", "port": int(os.environ["PORT"])}
        super().__init__(watched(import_from_string(app)), **options | address)


if __name__ == "__main__":
    uvicorn.Config = OnLoopback
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
