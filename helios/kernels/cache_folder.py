"""Where compiled kernels are kept. It does not import Numba, so `helios serve` can look there at no cost."""

import hashlib
import os
import re
import tempfile
from functools import cache
from pathlib import Path

_KERNEL_IMPORT = re.compile(r"^from helios\.kernels\.([\w.]+) import", re.MULTILINE)


@cache
def cache_root() -> Path | None:
    """The first folder that is ours to write. Cached kernels are code, so nobody else's folder will do."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared = Path(tempfile.gettempdir(), f"helios-kernels-{os.getuid()}")
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), Path(home, "helios", "kernels"), shared):
        try:
            if folder and Path(folder).is_absolute():
                Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
                is_ours = folder is not shared or shared.lstat().st_uid == os.getuid()
                if is_ours and os.access(folder, os.W_OK):
                    return Path(folder)
        except OSError:
            continue
    return None


@cache
def digest_of(module: str) -> str:
    """Covers a module of kernels, and every other that it imports."""
    source = (Path(__file__).parent / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = [digest_of(name) for name in _KERNEL_IMPORT.findall(source)]
    checks_bounds = os.environ.get("NUMBA_BOUNDSCHECK", "0") != "0"
    return hashlib.sha256(repr((source, imported, checks_bounds)).encode()).hexdigest()[:16]


def digest_of_package(package: str) -> str:
    modules = sorted(path.stem for path in (Path(__file__).parent / package).glob("*.py"))
    return "".join(digest_of(f"{package}.{module}") for module in modules)
