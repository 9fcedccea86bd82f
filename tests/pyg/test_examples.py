"""Each example, cut short, on real data."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.real_data import data_file

pytest.importorskip("torch_geometric")
pytest.importorskip("onnxruntime")

EXAMPLES = Path(__file__).parents[2] / "examples"


def figures(example, *arguments):
    command = [sys.executable, EXAMPLES / example, *arguments]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    assert result.returncode == 0, result.stderr
    return lambda before: float(re.search(rf"{before} ([0-9.e+-]+)", result.stdout)[1])


def test_cora_through_the_loader_is_within_two_points_of_the_full_graph():
    figure = figures("cora.py", data_file("cora"), "--runs", "2")
    assert figure("mean accuracy: sampled") >= figure("mean accuracy: .* full graph") - 2 > 65
    assert figure("served and PyTorch:") < 1e-4


@pytest.mark.soak
def test_the_temporal_example_reports_fresh_and_frozen():
    figure = figures("temporal.py", data_file("snap/CollegeMsg.txt.gz"), "--replies", "2000")
    assert figure("with fresh neighborhoods:") > 0.6
    assert 0 < figure("with frozen neighborhoods:") < 1
    assert figure("served and PyTorch:") < 1e-4


@pytest.mark.soak
def test_the_shadow_example_reports_pagerank_beside_hops_and_serves_it():
    figure = figures("shadow.py", data_file("cora"), "--runs", "1")
    assert min(figure("with two hops:"), figure("with two hops, pooled:"), figure("with PageRank:")) > 65
    assert figure("served and PyTorch:") < 1e-4


@pytest.mark.soak
def test_the_walks_example_reports_temporal_beside_static():
    options = ["--replies", "1000", "--runs", "1"]
    figure = figures("temporal_walks.py", data_file("snap/CollegeMsg.txt.gz"), *options)
    for query in ("static", "static_recent", "backward", "backward_recent"):
        assert figure(f"with {query} walks:") > 0.65


def test_the_walks_examples_features_are_the_same_without_the_pairs_own_time_and_its_future(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("temporal_walks")
    edges = np.random.default_rng(0).integers(0, (12, 12, 20), (200, 3))
    whole, pairs = example.graph_of(edges), {"author": np.arange(6), "reader": np.arange(6, 12)}
    times = np.array([5, 10, 15] * 2)
    for time in (5, 10, 15):
        past = example.graph_of(edges[edges[:, 2] < time])
        for query in example.QUERIES:
            found, expected = (example.walk_features(g, query, pairs, times, 0) for g in (whole, past))
            assert found[times == time].equal(expected[times == time])
            assert time == 15 or not found[times > time].equal(expected[times > time])


@pytest.mark.soak
def test_the_stream_example_follows_a_change_that_its_first_model_misses(tmp_path):
    """Odd traders are rated badly. From the second part on only even ones are, whose past is the better one."""
    rng, week_s = np.random.default_rng(0), 7 * 24 * 3600
    rater, rated = rng.integers(60, size=(2, 4500))
    times = 2000 * week_s + np.arange(4500) * 9 * week_s // 4500
    is_bad = rng.random(4500) < np.where(times < 2003 * week_s, 0.7 * (rated % 2), 0.2 * (1 - rated % 2))
    np.savetxt(tmp_path / "ratings.csv", np.c_[rater, rated, 1 - 2 * is_bad, times], "%d", ",")
    figure = figures("stream.py", tmp_path / "ratings.csv", "--parts", "3")
    assert figure("part 2.* AUC retrained") == figure("part 2.* never retrained")
    assert figure("differ: retrained") > 0.5 > figure("differ: .* never retrained")
    assert figure("alerts:") > 0 and figure(", reads:") > 0
    assert figure("failed:") == 0
    assert figure("served and PyTorch:") < 1e-4
