"""What could make a figure for embeddings wrong."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from load_tests.bench import __main__ as bench
from load_tests.bench import embeddings, report, whole_graphs
from load_tests.bench.lone_engine import LoneEngine
from load_tests.bench.machine import ROOT
from load_tests.bench.results import Results
from load_tests.bench.sections.sustained import highest_step
from load_tests.bench.whole_graphs import VERTEX, check_outputs, expected_outputs

SMALL = whole_graphs.generated(0.002)


def test_the_generated_graph_has_the_hubs_that_the_docs_say():
    graph = whole_graphs.generated(1)
    edges = graph.live(graph.edge_count)
    assert len(edges.src) == 1_200_000
    assert [np.bincount(end).max() for end in (edges.src, edges.dst)] == pytest.approx([400, 14_000], rel=0.1)


def test_the_peer_follows_the_stock_model_and_a_missed_batch_is_noticed():
    pytest.importorskip("torch_geometric")
    from load_tests.bench.peers.changed_vertices import ChangedVertices

    held = SMALL.edge_count
    peer = ChangedVertices(whole_graphs.model(), SMALL.features(VERTEX), SMALL.live(held + 30), held)
    for stop in (held + 10, held + 20):
        peer.add(SMALL.between(stop - 10, stop))
        check_outputs("the peer", peer.outputs, expected_outputs(SMALL, stop))
    with pytest.raises(AssertionError, match="from PyG's outputs"):
        check_outputs("the peer", peer.outputs, expected_outputs(SMALL, held + 30))


def test_a_steady_graph_loses_an_edge_for_each_that_it_gains(tmp_path):
    pytest.importorskip("torch_geometric")
    steady = replace(SMALL, is_steady=True)
    ours = LoneEngine(steady, whole_graphs.model_file(tmp_path)).fill()
    for batch in ours.coming(100, 3):
        ours.add(batch)
    assert len(steady.live(ours.edges_held).src) == SMALL.edge_count == ours.edges_held - 300
    check_outputs("Helios", ours.outputs(), expected_outputs(steady, ours.edges_held))


@pytest.mark.parametrize(
    ("briefly", "for_long"), [(41, 41), (41, 38), (28, 28), (5, 4), (0, 0), (3, -1), (-1, -1)]
)
def test_the_sustained_rate_is_the_highest_that_holds_in_a_long_run(briefly, for_long):
    found = highest_step(lambda step, seconds: step <= (briefly if seconds == 3 else for_long), 3, 12)
    assert found == (None if for_long < 0 else for_long)


def test_the_engine_is_set_against_the_quickest_peer_and_only_its_own_tables_are_rewritten(
    tmp_path, monkeypatch
):
    page = shutil.copy(ROOT / "docs/performance.md", tmp_path / "performance.md")
    monkeypatch.setattr(report, "_PAGE", page)
    before, results = page.read_text(), Results()
    results.add("generated.100", {"helios": 8_000, "changed": 100, "whole": 50, "subgraph": 9})
    results.add("generated.1000", {"helios": 8_000, "changed": 100, "whole": 500, "subgraph": 9})
    for name in embeddings.SECTIONS:
        (results if name == "engine" else Results()).save(tmp_path / f"{name}.json")
    bench._report(tmp_path, ["engine"], is_full=True)
    head, _, rest = page.read_text().partition("<!-- embeddings: begin -->")
    ours, _, tail = rest.partition("<!-- embeddings: end -->")
    assert before.startswith(head) and before.endswith(tail)
    assert "| 80× | ≥ 76×, met |" in ours and "| 16× | ≥ 20×, **missed** |" in ours
