"""Real reader processes against a keeper that replaces, evicts, grows and compacts, with bounds checks on."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.serving_worker.shared.stress import BUDGET_BYTES


def stress(folder, rounds, *breakage):
    return subprocess.run(
        [sys.executable, "-m", "tests.serving_worker.shared.stress", str(folder), str(rounds), *breakage],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
        timeout=400,
    )


@pytest.mark.parametrize("rounds", [10, pytest.param(200, marks=pytest.mark.soak)])
def test_every_row_in_every_answer_is_one_that_was_published(tmp_path, rounds):
    result = stress(tmp_path, rounds)
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)
    assert min(seen[what] for what in ("slide", "copy_index", "evict", "answers")) >= seen["rounds"] > 0
    assert seen["bytes"] <= BUDGET_BYTES


@pytest.mark.parametrize(
    "how", ["reuses-space-at-once", pytest.param("evicts-unannounced", marks=pytest.mark.soak)]
)
def test_a_broken_protocol_is_caught(tmp_path, how):
    result = stress(tmp_path, 10_000, how)
    assert result.returncode == 1 and "a reader failed" in result.stderr
