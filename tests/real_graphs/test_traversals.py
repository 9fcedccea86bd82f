"""Walks and PageRank on real graphs: they are the oracle's, and a large request fits its limit."""

from functools import partial

import numpy as np
import pytest

from helios import limits
from helios.offline.graph import Graph
from helios.store import pagerank
from tests import real_records
from tests.example_loads import LOADS
from tests.offline.graphs import graph_of, with_queries
from tests.oracle import assert_same
from tests.oracle_traversals import TraversalOracle
from tests.real_data import data_file
from tests.real_graphs.expected import example_graph

STEP = "g.V('Trader').bothV('Trusts')"
QUERIES = {
    "static": f"{STEP}.walks(3, length=20, p=0.5, q=2)",
    "trusted": f"{STEP}.walks(3, time='forward', q=0.5).by('EdgeWeight')",
    "ranked": f"{STEP}.walks(3, time='backward').by('Linear')",
    "recent": f"{STEP}.walks(3, time='backward').by('TimeDecay', '1h')",
    "near": f"{STEP}.ppr(50, alpha=0.462, epsilon=1e-5)",
    "credible": "g.V('Trader').outV('Trusts').ppr(50, epsilon=1e-4).by('EdgeWeight')",
}
SEEDS = [35, 6, 2642, 3744, 5993, -1]  # 35 is the largest hub, and nobody is -1
MIDWAY_S = 1_360_000_000


@pytest.mark.parametrize("as_of", [None, MIDWAY_S])
def test_bitcoin_ratings_give_the_oracles_answers(tmp_path, as_of):
    file = with_queries(example_graph("bitcoin"), QUERIES)
    graph, oracle = graph_of(tmp_path, file), TraversalOracle(file)
    for path, options in LOADS["bitcoin"]:
        graph.load(data_file(path), **options)
    graph.save(tmp_path / "saved")
    oracle.add_all(each for each in real_records.bitcoin() if not as_of or each["time_us"] <= as_of * 10**6)
    for query, text in QUERIES.items():
        ask, answer = (Graph.walks, oracle.walks) if ".walks(" in text else (Graph.sample, oracle.answer)
        expected = answer(query, SEEDS)
        for each in (graph, Graph.open(tmp_path / "saved")):
            assert_same(ask(each, query, SEEDS, as_of=as_of).to_dict(), expected)


def test_a_hundred_seeds_at_the_smallest_epsilon_fit_one_request(tmp_path, monkeypatch):
    deep = "g.V('User').bothV('Replied').ppr(100, epsilon=1e-9)"
    graph = graph_of(tmp_path, with_queries(example_graph("mathoverflow"), {"deep": deep}))
    src, dst, time_s = np.loadtxt(data_file("snap/sx-mathoverflow.txt.gz"), np.int64, max_rows=300_000).T
    graph.add_edges("Replied", src, dst, time=time_s)
    # One seed, held to its share of the limit.
    monkeypatch.setattr(limits, "MAX_PUSHED_EDGES", limits.MAX_PUSHED_EDGES // 100)
    monkeypatch.setattr(pagerank, "neighborhoods", partial(pagerank.neighborhoods, bounded=True))
    assert len(graph.sample("deep", src[:1]).vertices["User"].id) == 101
