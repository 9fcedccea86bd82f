"""An edit that needs trimmed history says which part of the graph file it is, and what to do."""

import pytest

from helios.cluster import changes, topics
from helios.cluster.catalog_log import publish_catalog
from helios.cluster.setup import apply_graph_file
from helios.errors import Conflict
from helios.graph_file import parse_graph_file
from helios.log.interface import Address
from helios.log.memory import MemoryLog

KEPT = """
graph = { name = "g", partitions = 1 }
vertices.U = {}
edges.E = { from = "U", to = "U" }
[queries]
kept = "g.V('U').outV('E').sample(5)"
"""
BOTH = KEPT + "old = \"g.V('U').outV('E').sample(9).by('TopK')\""


def start(log, text):
    return apply_graph_file(log, parse_graph_file(text), 1, False)


@pytest.fixture
def log():
    """The query `old` was removed by route, and history has been trimmed."""
    log = MemoryLog()
    publish_catalog(log, changes.without_query(start(log, BOTH), "old"))
    log.trim(Address(topics.HISTORY, 0), 1)
    return log


def test_a_refused_start_names_the_query_and_the_remedy_works(log):
    with pytest.raises(
        Conflict, match=r"^the query 'old' cannot be built.*Remove the query 'old' from the graph file"
    ):
        start(log, BOTH)
    assert list(start(log, KEPT).newest) == ["kept"]


def test_a_refused_start_names_the_edge_type_that_is_placed_anew(log):
    with pytest.raises(Conflict, match=r"a new `partition` for E edges.*Undo that edit"):
        start(log, KEPT.replace('to = "U"', 'to = "U", partition = "both"'))
