"""A real KServe process, from an environment of its own that is made once and kept in the user's cache."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import venv
from contextlib import suppress
from pathlib import Path

import pytest
import urllib3

from tests.cluster import eventually

KSERVE_VERSION = "0.21.0"
_PAGE = Path(__file__).parents[2] / "docs/model-servers.md"


def kserve_python():
    """Where it cannot be installed the test is skipped, or in CI fails."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "helios"
    folder = cache / f"kserve-{KSERVE_VERSION}-{sys.implementation.cache_tag}"
    if not (folder / "bin/python").exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as work:
            if failure := _install(Path(work, "new")):
                in_ci = os.environ.get("CI", "").lower() in ("true", "1")
                (pytest.fail if in_ci else pytest.skip)(f"KSERVE IS NOT TESTED: {failure}")
            with suppress(OSError):  # Another test run was first.
                Path(work, "new").rename(folder)
    return folder / "bin/python"


def _install(folder):
    def failure_of(*command):
        ended = subprocess.run(command, capture_output=True, text=True)
        return ended.returncode and f"exit status {ended.returncode}: {ended.stderr[-500:]}"

    venv.create(folder, symlinks=True)
    python, packages = folder / "bin/python", [f"kserve=={KSERVE_VERSION}", "onnxruntime"]
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"]
    uv = [folder / "bin/uv", "pip", "install", "--no-cache", "--python", python]
    # uv is ten times as fast, but does not read pip's settings.
    return (failure_of(*pip, "uv") or failure_of(*uv, *packages)) and failure_of(*pip, *packages)


class KServe:
    """Runs the script of docs/model-servers.md. Until `start`, and after `kill`, its port refuses connections."""

    def __init__(self, folder, *models):
        self._python, self._folder, self._models, self.process = kserve_python(), folder, models, None
        (folder / "serve.py").write_text(re.search(r"```python\n(.*?)```", _PAGE.read_text(), re.S)[1])
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.bind(("127.0.0.1", 0))
        self.port = self._reserved.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"

    @property
    def output(self):
        return (self._folder / "kserve.log").read_text()

    def start(self):
        command = [self._python, Path(__file__).with_name("on_loopback.py"), "serve.py", *self._models]
        environment = {"PORT": str(self.port), "ORT_DISABLE_TELEMETRY": "1"}
        with (self._folder / "kserve.log").open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=self._folder, stdout=log, stderr=log, env=environment
            )

        def answers():
            assert self.process.poll() is None, self.output
            with suppress(urllib3.exceptions.HTTPError):
                return urllib3.request("GET", f"{self.url}/v2/health/ready", retries=False).status == 200

        eventually(answers)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def close(self):
        self.kill()
        self._reserved.close()
