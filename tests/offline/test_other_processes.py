"""A graph that is pickled, or that a fork copies."""

import multiprocessing
import os
import pickle
import shutil
import threading
from multiprocessing.context import set_spawning_popen

import pytest

from helios.errors import Conflict
from helios.offline.graph import Graph
from tests.graphs import SHOP
from tests.offline.graphs import graph_of


@pytest.fixture
def graph(tmp_path):
    graph = graph_of(tmp_path, SHOP)
    graph.set_vertices("Item", [1], features={"category": [4]}, time=1)
    graph.add_edges("Click", ["ann", "ann"], [1, 2], time=[1, 5], features={"dwell": [0.5, 2]})
    graph.add_edges("CoPurchase", [1], [3], time=2)
    return graph


def answers(graph):
    return [graph.sample("recommend", ["ann"], as_of=as_of).to_dict() for as_of in (None, 3)]


def pickled_for_a_new_process(graph):
    set_spawning_popen(object())
    try:
        return pickle.dumps(graph)
    finally:
        set_spawning_popen(None)


def test_a_pickled_graph_has_every_update_and_takes_its_own_writes(graph, tmp_path):
    pickled, before = pickle.dumps(graph), answers(graph)
    (tmp_path / "graph.toml").unlink()
    copy = pickle.loads(pickled)
    assert answers(copy) == before
    copy.add_edges("Click", ["ann"], [9], time=2)
    assert answers(graph) == before != answers(copy)
    graph.add_edges("Click", ["ann"], [9], time=2)
    assert answers(graph) == answers(copy)


def test_the_pickle_of_an_opened_graph_needs_no_folder(graph, tmp_path):
    graph.save(tmp_path / "saved")
    pickled = pickle.dumps(Graph.open(tmp_path / "saved"))
    shutil.rmtree(tmp_path / "saved")
    assert answers(pickle.loads(pickled)) == answers(graph)


def test_a_new_process_maps_an_opened_graph_only_while_the_folder_holds_the_same(graph, tmp_path):
    graph.save(folder := tmp_path / "saved")
    opened, written = Graph.open(folder), Graph.open(folder)
    by_folder = pickled_for_a_new_process(opened)
    assert len(by_folder) < 2000 and answers(pickle.loads(by_folder)) == answers(graph)
    written.add_edges("Click", ["ann"], [9], time=2)
    assert answers(pickle.loads(pickled_for_a_new_process(written))) == answers(written)
    written.save(folder)
    assert answers(pickle.loads(pickled_for_a_new_process(opened))) == answers(graph)
    with pytest.raises(Conflict, match="saved again"):
        pickle.loads(by_folder)


def test_a_fork_waits_for_a_thread_that_is_using_the_graph(graph):
    expected, has_lock = answers(graph), threading.Event()

    def use():
        with graph._lock:
            has_lock.set()
            threading.Event().wait(0.2)

    (thread := threading.Thread(target=use)).start()
    has_lock.wait()
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(answers(graph) != expected))
    child.start()
    child.join(60)
    child.kill()
    thread.join()
    assert child.exitcode == 0 and answers(graph) == expected
