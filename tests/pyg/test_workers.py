"""The loader's worker processes."""

import multiprocessing
import os
import pickle

import numpy as np
import pytest

from helios.errors import Conflict
from helios.updates.batches import EdgeBatch
from tests.pyg.shop import ITEMS, USERS, shop_graph, torch

# isort: split
from helios.pyg import Loader


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return shop_graph(tmp_path_factory.mktemp("shop"))


@pytest.fixture
def start_method(request):
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(request.param, force=True)
    yield
    multiprocessing.set_start_method(before, force=True)


def plain(value):
    """A batch as values that can be compared."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.dtype, value.shape, value.tolist()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in (value | getattr(value, "__dict__", {})).items()}
    return (type(value), plain(value.to_dict())) if hasattr(value, "to_dict") else value


def epochs(loader, count):
    torch.manual_seed(3)
    return [[plain(batch) for batch in loader] for _ in range(count)], torch.rand(1)


def clicks(graph, **options):
    queries, times = {"user": "recommend", "item": "similar"}, 40 + np.arange(20)
    options |= {"time": times, "inputs": {"now": times}, "negatives": {"item": 2}, "exclude": "Click"}
    pairs = {"user": USERS, "item": ITEMS[:20]}
    return Loader(graph, queries, pairs, batch_size=6, shuffle=True, resample=True, **options)


@pytest.mark.parametrize(
    ("start_method", "workers", "count"),
    [("fork", 2, 2), ("spawn", 1, 1), pytest.param("forkserver", 2, 2, marks=pytest.mark.soak)],
    indirect=["start_method"],
)
def test_workers_give_the_same_batches_and_leave_the_same_random_state(shop, start_method, workers, count):
    assert epochs(clicks(shop, num_workers=workers), count) == epochs(clicks(shop), count)


@pytest.mark.parametrize("seeds", [[], USERS])
def test_workers_give_the_same_batches_of_seeds(shop, seeds):
    options = {"labels": np.arange(len(seeds)), "batch_size": 2, "disjoint": False}
    assert epochs(Loader(shop, "recommend", seeds, num_workers=2, **options), 1) == epochs(
        Loader(shop, "recommend", seeds, **options), 1
    )


def test_a_pickled_loader_goes_on_where_it_was(shop):
    list(loader := clicks(shop))
    assert epochs(pickle.loads(pickle.dumps(loader)), 1) == epochs(loader, 1)


def test_batches_that_are_kept_hold_no_files_open(shop):
    before = len(os.listdir("/dev/fd"))
    batches = list(Loader(shop, "similar", ITEMS, batch_size=1, num_workers=1))
    assert len(os.listdir("/dev/fd")) < before + len(batches) // 2


def test_no_worker_outlives_a_loop_that_is_left(shop):
    before = set(multiprocessing.active_children())
    for _ in Loader(shop, "similar", ITEMS, batch_size=1, num_workers=2):
        assert len(set(multiprocessing.active_children()) - before) == 2
        break
    assert set(multiprocessing.active_children()) <= before


def test_a_workers_error_keeps_its_type_and_ends_all_workers(tmp_path):
    graph, before = shop_graph(tmp_path), set(multiprocessing.active_children())
    graph.add_edges("Follows", ["lone"], ["u1"], time=0)
    # As in a history that has an edge, but not yet the text of its far end's ID.
    lone = graph._excluded("Pays", ["lone"], ["lone"]).firsts
    edge = EdgeBatch("Pays", lone, np.array([1]), np.array([1]), np.ones(1, np.float32), ids=np.array([b"x"]))
    graph._store.add_keyed(edge)
    with pytest.raises(Conflict, match=r"(?s)worker process 1.*whose ID it does not hold") as kept:
        list(Loader(graph, "payees", ["u1", "lone"], batch_size=1, num_workers=2))
    assert kept.tb and set(multiprocessing.active_children()) <= before


def test_a_worker_that_is_killed_ends_the_epoch_with_an_error(shop):
    before = set(multiprocessing.active_children())
    batches = iter(Loader(shop, "similar", ITEMS, batch_size=1, num_workers=2))
    next(batches)
    worker = (set(multiprocessing.active_children()) - before).pop()
    with pytest.raises(RuntimeError, match="worker"):
        worker.kill()
        worker.join()
        list(batches)
    batches.close()
    assert set(multiprocessing.active_children()) <= before
