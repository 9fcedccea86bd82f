import subprocess
import sys

import pytest

from tests.cluster import clean_environment

PROGRAM = """
import numpy as np
from helios.kernels.hashing import number_keys
print(np.ravel(number_keys(np.arange(3))).tolist())
print("loaded" if number_keys.stats.cache_hits else "compiled")
"""
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"


def run(folder, program=PROGRAM):
    environment = clean_environment(NUMBA_CACHE_DIR=str(folder), PYTHONDONTWRITEBYTECODE="1")
    ended = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return *ended.stdout.splitlines(), ended.stderr


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda content: b"", flipped], ids=["emptied", "flipped"])
def test_a_damaged_kernel_is_named_and_compiled_again(tmp_path, damage):
    keys, _, _ = run(tmp_path)
    [file] = tmp_path.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert run(tmp_path) == (keys, "compiled", f"{file} is damaged, so its kernel is compiled again\n")
    assert run(tmp_path) == (keys, "loaded", "")


def test_a_kernel_that_cannot_be_stored_runs_and_the_folder_is_named(tmp_path):
    keys, how, warning = run(tmp_path, NO_ROOM + PROGRAM)
    assert how == "compiled" and f"cannot store compiled kernels in {tmp_path}: File too large" in warning
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert run(tmp_path) == (keys, "compiled", "")
