"""Runs `helios serve` for as long as an example needs it."""

import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import helios

START_LIMIT_S = 300  # the first start on a machine compiles the kernels


@contextmanager
def serving(graph_file: Path) -> Iterator["helios.Client"]:
    """A client of a new service on a free port, whose data is thrown away afterwards."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url, program = f"http://127.0.0.1:{port}", Path(sys.executable).with_name("helios")
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        command = [program if program.exists() else "helios", "serve", graph_file, "--port", str(port)]
        service = subprocess.Popen([*command, "--data-dir", Path(folder, "data")], stdout=log, stderr=log)
        try:
            if not _becomes_ready(service, url):
                sys.exit(f"helios serve did not start:\n{Path(log.name).read_text()}")
            with helios.Client(url) as client:
                yield client
        finally:
            service.terminate()
            service.wait()


def _becomes_ready(service: subprocess.Popen[bytes], url: str) -> bool:
    deadline = time.monotonic() + START_LIMIT_S
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while service.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), without_proxy.open(f"{url}/readyz", timeout=5):
            return True
        time.sleep(0.2)
    return False
