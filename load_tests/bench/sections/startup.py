"""A second start of `helios serve` on an empty graph, beside importing its dependencies."""

import re
import subprocess
import sys
import time
import tomllib

import urllib3

from load_tests.bench.machine import ROOT
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage


def measure(stage: Stage, results: Results) -> None:
    with stage.scratch() as folder:
        service = Service(folder, stage.graph)
        _start_s(service)
        _import_s()
        for _ in range(stage.repeats):
            results.add("import_s", _import_s())
            results.add("start_s", _start_s(service))


def _start_s(service: Service) -> float:
    started_s = time.perf_counter()
    with service:
        taken_s = time.perf_counter() - started_s
        assert urllib3.request("GET", f"{service.url}/readyz").status == 200, "it only said that it was ready"
    return taken_s


def _import_s() -> float:
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    modules = [re.match(r"[\w-]+", each)[0].replace("-", "_") for each in required]
    started_s = time.perf_counter()
    # Tearing the interpreter down is no part of an import.
    subprocess.run([sys.executable, "-c", f"import os, {', '.join(modules)}; os._exit(0)"], check=True)
    return time.perf_counter() - started_s
