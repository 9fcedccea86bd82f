"""What could make a figure for walks or PageRank wrong."""

import mmap
import os
import shutil
import subprocess

import numpy as np
import pytest

from helios.walks import Walks
from load_tests.bench import __main__ as bench
from load_tests.bench import embedded, graphs, report, traversals
from load_tests.bench.graphs import Edges
from load_tests.bench.machine import ROOT
from load_tests.bench.page_cache import MappedFiles
from load_tests.bench.peers.bare_walks import BareWalker
from load_tests.bench.peers.pageranks import NetworKit, Ranking, check_scores, exact_scores, precision
from load_tests.bench.results import Results

EDGES = Edges("Link", np.array([1, 0, 1, 1, 2]), np.array([3, 1, 2, 0, 2]), np.arange(5))


@pytest.mark.parametrize(
    ("falling", "k", "expected"),
    [
        ([0, 1, 2], 2, 1),
        ([0, 1, 3], 2, 1),  # 3 ties with 2
        ([0, 1, 4, 2], 2, 0.5),
        ([0, 1], 2, 0.5),
        ([0, 1, 1], 2, 0.5),
        ([0, 1, 2, 3, 4], 100, 1),  # the seed reaches no others
        ([0, 1, 2, 3, 5], 100, 0.75),
    ],
)
def test_precision_leaves_out_the_seed_and_accepts_ties(falling, k, expected):
    exact = np.array([0.5, 0.25, 0.1, 0.1 - 1e-12, 0.05, 0])
    rising = Ranking(np.array(falling[::-1]), np.arange(len(falling)))
    assert precision(rising, exact, 0, k) == expected


def test_networkit_computes_the_same_pagerank_as_igraph_and_another_alpha_is_noticed():
    pytest.importorskip("networkit")
    pytest.importorskip("igraph")
    edges = EDGES.rows(slice(4))  # two of them are parallel
    [exact], degrees = exact_scores(edges, 4, np.array([2]), 0.462), np.array([2, 4, 1, 1])
    peer = NetworKit(edges, 4)
    check_scores(peer.ranking(peer.push(2, 0.462, 1e-7)), exact, degrees, 1e-7)
    with pytest.raises(AssertionError):
        check_scores(peer.ranking(peer.push(2, 0.46, 1e-7)), exact, degrees, 1e-7)


@pytest.mark.parametrize(
    ("ids", "times", "fault"),
    [
        ([1, 0], [0, 3], "begin at its seed"),
        ([0, 1, 0], [0, 1, 2], "follows no edge"),
        ([0, 1, 3], [0, 1, 0], "forward in time"),
        ([0, 1], [0, 1], "could go on"),
        ([0, 1, 2, 2], [0, 1, 2, 4], "too long"),
    ],
)
def test_a_wrong_walk_is_noticed(ids, times, fault):
    walks = Walks(np.array([0, len(ids)]), ["Node"], np.array(ids), np.zeros(len(ids)), np.array(times))
    with pytest.raises(AssertionError, match=fault):
        embedded.check_walks(walks, EDGES, np.array([0]), 2, -1)


def test_the_bare_walker_takes_real_edges_and_picks_evenly_among_the_later_ones():
    graph = graphs.accounts(0.001)
    edges, seeds = embedded.joined(graph.edges()), np.arange(graph.seed_count)
    for start in (-1, None):
        walks = BareWalker(edges, len(seeds)).walks(seeds, 80, start is not None, salt=0)
        embedded.check_walks(walks, edges, seeds, 80, start)
    ends = BareWalker(EDGES, 4).walks(np.zeros(2_000, np.int64), 2, True, salt=0).id[2::3]
    assert np.bincount(ends, minlength=4) == pytest.approx([1_000, 0, 1_000, 0], abs=100)


def test_mapped_pages_are_counted_until_they_are_evicted(tmp_path):
    with (tmp_path / "edges").open("w+b", buffering=0) as file:
        file.write(b"x" * (1 << 20))
        os.fsync(file.fileno())
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            files = MappedFiles(tmp_path)
            assert len(mapped[:]) == files.cached_bytes() == files.nbytes
            files.evict()
            if subprocess.check_output(["stat", "-f", "-c", "%T", tmp_path]).strip() == b"tmpfs":
                pytest.skip("the temporary folder is in memory")
            assert files.cached_bytes() == 0


def sweep(**sides):
    results = Results()
    for side, points in sides.items():
        for epsilon, (percent, per_s) in points.items():
            results.add(f"standard.{side}.{epsilon}", {"precision": percent, "per_s": per_s})
    return results


def test_networkit_is_set_against_a_run_that_is_at_least_as_precise():
    helios = {1e-5: (59.9, 9_000), 1e-6: (60, 400), 1e-7: (97, 50)}
    networkit = {1e-6: (60, 100), 1e-7: (80, 10), 3e-8: (98, 1)}
    text = traversals.markdown({"pagerank": sweep(helios=helios, networkit=networkit)})
    assert "| 1e-6 | 60.0 | 100 | 1e-6 | 60.0 | 400 | 4× | ≥ 5×, **missed** |" in text
    assert "| 1e-7 | 80.0 | 10 | 1e-7 | 97.0 | 50 | 5× | ≥ 5×, met |" in text
    assert "| 3e-8 | 98.0 | 1 | None is as precise |" in text
    assert "| Helios | Yes | 1e-7 | 97.0 | 50 |" in text


def test_these_sections_rewrite_only_their_own_tables(tmp_path, monkeypatch):
    page = shutil.copy(ROOT / "docs/performance.md", tmp_path / "performance.md")
    monkeypatch.setattr(report, "_PAGE", page)
    before = page.read_text()
    for name in traversals.SECTIONS:
        sweep(helios={1e-6: (12.3, 456)}).save(tmp_path / f"{name}.json")
    bench._report(tmp_path, ["pagerank"], is_full=True)
    head, _, rest = page.read_text().partition("<!-- traversals: begin -->")
    ours, _, tail = rest.partition("<!-- traversals: end -->")
    assert before.startswith(head) and before.endswith(tail)
    assert "| Helios | No | 1e-6 | 12.3 | 456 |" in ours
