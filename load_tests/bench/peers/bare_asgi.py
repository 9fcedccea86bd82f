"""The HTTP floor: a constant reply, under uvicorn with the settings of `helios.process.role`."""

import gc
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
import uvloop

from load_tests.bench import wrk
from load_tests.bench.machine import ROOT


@contextmanager
def bare_asgi(reply_bytes: int) -> Iterator[Callable[[int], wrk.Peak]]:
    """Gives a function that takes the peak for some seconds."""
    with socket.create_server(("127.0.0.1", 0), backlog=2048) as listener:
        command = [sys.executable, "-m", __name__, str(listener.fileno()), str(reply_bytes)]
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1/queries/topk_25_10/sample"
        with subprocess.Popen(
            command, pass_fds=[listener.fileno()], cwd=ROOT, stdout=subprocess.PIPE
        ) as server:
            try:
                server.stdout.readline()
                yield lambda seconds: wrk.peak(url, server.pid, seconds, seeds=200_000)
            finally:
                server.kill()


def _serve(listener: socket.socket, reply_bytes: int) -> None:
    from helios.process.heap import reuse_freed_memory

    body = bytes(reply_bytes)
    headers = [(b"content-type", b"application/msgpack"), (b"content-length", b"%d" % len(body))]

    async def app(scope: dict, receive: Callable, send: Callable) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    config = uvicorn.Config(
        app,
        http="httptools",
        ws="none",
        lifespan="off",
        interface="asgi3",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
    )
    config.load()
    reuse_freed_memory()
    gc.freeze()
    print("ready", flush=True)
    uvloop.run(uvicorn.Server(config).serve([listener]))


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
