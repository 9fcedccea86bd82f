import numpy as np
import pytest

from helios import Conflict
from helios.store.names import Names
from helios.updates.batches import EdgeBatch
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import GRAPH


def test_two_ids_with_one_key_are_reported():
    names, vertex, until_us = Names("User", warns=True), np.array([1]), np.array([0])
    names.add(vertex, np.array([b"ann"]), until_us)
    with pytest.warns(UserWarning, match="'ann' and 'robert' have the same 64-bit key"):
        names.add(vertex, np.array([b"robert"]), until_us)
    assert names.of(np.array([1, 0, 5, -1])).tolist() == [b"ann", b"", b"", b""]


def test_a_key_without_its_text_is_never_given_anothers(tmp_path):
    graph = graph_of(tmp_path, GRAPH)
    graph.add_edges("Click", ["ann"], [1], time=1)
    graph.add_edges("Like", [1], [2], time=1)
    graph._store.add_keyed(EdgeBatch("Click", *np.array([[5], [2], [1]]), np.ones(1, np.float32)))
    with pytest.raises(Conflict, match="whose ID it does not hold"):
        graph.sample("chain-random", ["ann"])
