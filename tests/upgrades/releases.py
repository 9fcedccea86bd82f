"""Earlier releases, installed from this repository's history. They run on today's dependencies."""

import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cluster import START_S, clean_environment

RELEASES = [
    "009d898",
    pytest.param("72b4b4b", marks=pytest.mark.soak),
]

ROOT = Path(__file__).parents[2]

# Today's code is installed too, and a process that fell back on it would pass every test.
_NOTE_IMPORTS = """
import os, sys
from importlib.machinery import PathFinder

class Noting:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] in ("helios", "coordinator", "sampling_worker", "serving_worker"):
            spec = PathFinder.find_spec(name, path)
            with open(os.path.join(os.path.dirname(__file__), f"{os.getpid()}.imports"), "a") as notes:
                print(spec and spec.origin, file=notes)
            return spec

sys.meta_path.insert(0, Noting)
"""


class Release:
    """Keeps its code and its compiled kernels in `folder`, so only the first run waits for them."""

    def __init__(self, commit, folder):
        self._code, self._kernels = folder / "code", folder / "kernels"
        if not self._code.exists():
            _install(commit, self._code)

    def python(self, program, *arguments):
        """Runs a program on this release's `helios`."""
        prologue = f"import sys, helios; assert helios.__file__.startswith({str(self._code)!r})\n"
        environment = clean_environment(PYTHONPATH=str(self._code), NUMBA_CACHE_DIR=str(self._kernels))
        command = [sys.executable, "-P", "-c", prologue + program, *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=START_S)

    @contextmanager
    def serving(self, cluster, *flags):
        """Runs the cluster on this release, and requires that each of its processes imported no other."""
        todays, notes = (cluster.program, cluster.env), Path(tempfile.mkdtemp(dir=cluster.folder))
        (notes / "sitecustomize.py").write_text(_NOTE_IMPORTS)
        cluster.program = [sys.executable, str(self._code / "bin" / "helios")]
        cluster.env = {"PYTHONPATH": f"{notes}:{self._code}", "NUMBA_CACHE_DIR": str(self._kernels)}
        cluster.flags = flags
        with cluster:
            yield
            pids = [cluster.process.pid, *(worker["pid"] for worker in cluster.workers() if worker["alive"])]
        cluster.program, cluster.env = todays
        assert len(pids) > 3
        for pid in pids:
            imported = (notes / f"{pid}.imports").read_text().splitlines()
            assert imported and all(Path(path).is_relative_to(self._code) for path in imported), imported


def _install(commit, target):
    if not shutil.which("git") or _git("cat-file", "-e", f"{commit}^{{commit}}").returncode:
        pytest.skip(f"UPGRADES ARE NOT TESTED: git does not find {commit}. Run `git fetch --unshallow`")
    with tempfile.TemporaryDirectory(dir=target.parent) as work:
        archive, source, installed = (Path(work, name) for name in ("source.tar", "source", "installed"))
        _git("archive", "--output", archive, commit).check_returncode()
        with tarfile.open(archive) as tar:
            tar.extractall(source, filter="data")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", installed, source]
        subprocess.run(pip, check=True)
        installed.rename(target)


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
