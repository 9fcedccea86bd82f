"""Each example, cut short, from the real data to a served prediction."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real_data import data_file

pytest.importorskip("torch_geometric")
pytest.importorskip("onnxruntime")


def figures(example, *arguments):
    command = [sys.executable, Path(__file__).parents[2] / "examples" / example, *arguments]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    assert result.returncode == 0, result.stderr
    return lambda before: float(re.search(rf"{before} ([0-9.e+-]+)", result.stdout)[1])


def test_cora_through_the_loader_is_within_two_points_of_the_full_graph():
    figure = figures("cora.py", data_file("cora"), "--runs", "2")
    assert figure("mean accuracy: sampled") >= figure("mean accuracy: .* full graph") - 2 > 65
    assert figure("served and PyTorch:") < 1e-4


def test_the_temporal_example_reports_fresh_and_frozen():
    figure = figures("temporal.py", data_file("snap/CollegeMsg.txt.gz"), "--replies", "2000")
    assert figure("with fresh neighborhoods:") > 0.6
    assert 0 < figure("with frozen neighborhoods:") < 1
    assert figure("served and PyTorch:") < 1e-4
