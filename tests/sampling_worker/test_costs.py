"""What a step emits and what a table holds follow what was sent, not the widest thing that could have been."""

import numpy as np
import pytest

from helios.cluster import topics
from helios.log.interface import Address
from helios.tables import reservoirs
from sampling_worker.held_partition import Sizes
from sampling_worker.partition.state import Partition
from sampling_worker.worker import SamplingWorker
from tests.sampling_worker.lone import Lone

MIB = 1 << 20


def graph(edge="", hop="sample(25)", vertex=""):
    return f"""
        graph = {{ name = "g", partitions = 1 }}
        vertices = {{ U = {{}}, V = {{ {vertex} }} }}
        edges.E = {{ from = "U", to = "V"{edge} }}
        queries.q = "g.V('U').outV('E').{hop}"
    """


@pytest.mark.parametrize("expires", ["", ', ttl = "1h"'])
@pytest.mark.parametrize(
    ("declared", "odd"),
    [
        (', id = "string"', {"id": ["x" * 256]}),
        (
            ', id = "string", features = { emb = "float32[100]" }',
            {"id": ["x"], "features": {"emb": [[1] * 100]}},
        ),
    ],
    ids=["long ID", "wide feature"],
)
def test_one_wide_edge_widens_no_other_vertex(declared, odd, expires):
    lone, count = Lone(graph(declared + expires)), 20_000
    lone.add_edges("E", np.arange(count) % 1000, np.arange(count), id=np.arange(count), time=0)
    lone.settle()
    before = lone.sampler.state_bytes
    assert before < 150 * count
    lone.add_edges("E", [7], [1], time=0, **odd)
    lone.settle()
    assert lone.control.samplers.reports()[0].updates == count + 1
    assert lone.sampler.state_bytes < 2 * before


def test_a_row_narrows_again_when_its_wide_edge_leaves():
    lone = Lone(graph(', id = "string"', "sample(10).by('TopK')"))
    sizes = []
    for time, edge_id in enumerate(["x", "x" * 256, "x"]):
        lone.add_edges("E", np.arange(5000) % 500, np.arange(5000), id=[edge_id] * 5000, time=time)
        lone.settle()
        sizes.append(len(lone.sampler.held[0].partition.save().tables.reservoirs[0][1]["rows"]))
    assert sizes == [500 * (2 + 10 * stride) for stride in (4, 35, 4)]


def test_a_few_small_edges_that_reach_wide_vertices_are_published_over_several_steps():
    lone, count = Lone(graph(vertex='features = { emb = "float32[32000]" }')), 5000
    for first in range(0, count, 500):
        lone.set_vertices("V", np.arange(first, first + 500), features={"emb": np.ones((500, 32000), "f4")})
        lone.settle()
    lone.add_edges("E", np.arange(count), np.arange(count))
    lone.settle()
    assert sum(lone.step_bytes) > count * 128_000 > 600 * MIB
    assert max(lone.step_bytes) < 400 * MIB


def test_edges_that_expire_in_one_instant_go_over_several_steps_and_the_barrier_waits_for_all():
    lone, count = Lone(graph(', ttl = "1s"'), Sizes(output_bytes=MIB)), 400_000
    lone.add_edges("E", np.arange(count), np.arange(count), time=0)
    lone.settle()
    lone.now_us, lone.step_bytes = 2_000_000, []
    lone.settle()
    assert sum(lone.step_bytes) >= 16 * count and max(lone.step_bytes) < 3 * MIB
    assert not len(next(iter(lone.sampler.held[0].partition.tables.reservoirs.values())).rows)


def test_a_step_ends_when_its_time_is_up_and_the_next_goes_on_from_there():
    lone = Lone(graph())
    for source in range(10):
        lone.add_edges("E", [source], [1], time=0)
    partition = lone.sampler.held[0].partition
    partition.work_bytes, fold = 1, partition._fold_edges

    def slowly(*arguments):
        lone.now_us += 1_500_000
        fold(*arguments)

    partition._fold_edges, sampled = slowly, []
    for _ in range(5):
        lone.step()
        sampled += [report.updates for report in lone.control.samplers.reports()]
    assert sampled == [2, 4, 6, 8, 10]


def test_a_query_by_the_other_end_copies_each_edge_once_however_often_it_is_installed():
    lone, random, sizes = Lone(graph()), np.random.default_rng(0), []
    for _ in range(3):
        lone.add_edges("E", *random.integers(0, 1000, (2, 20_000)), time=0)
        lone.run(lone.control.install("back", "g.V('V').inV('E').sample(5)"))
        lone.run(lone.control.remove("back"))
        lone.settle()
        sizes.append(lone.history_bytes)
    assert sizes == pytest.approx([2 * 28 * 20_000 * rounds for rounds in (1, 2, 3)], rel=0.02)


def test_a_partition_that_runs_its_worker_out_of_memory_does_not_take_all_the_others_along(monkeypatch):
    lone, fold = Lone(graph().replace("partitions = 1", "partitions = 4")), Partition._fold_edges

    def greedily(partition, *arguments):
        np.empty(2**60 if partition.number == 3 else 0, np.uint8)
        fold(partition, *arguments)

    monkeypatch.setattr(Partition, "_fold_edges", greedily)
    lone.add_edges("E", np.arange(100), np.arange(100), time=0)
    for _ in range(50):
        lone.step()
    assert "ran out of memory" in lone.sampler.stalled[3]
    assert sum(report.updates > 0 for report in lone.control.samplers.reports()) >= 2


def test_junk_in_history_that_was_set_aside_stops_neither_a_recovery_nor_a_new_query():
    lone = Lone(graph())
    lone.log.append([(Address(topics.HISTORY, 0), b"\xc1HL junk")])
    lone.add_edges("E", [1], [2], time=0)
    lone.settle()
    lone.sampler = SamplingWorker(lone.log, "s", 1, lambda: 0)
    for _ in range(20):
        lone.step()
    assert not lone.sampler.stalled
    lone.run(lone.control.install("other", "g.V('U').outV('E').sample(3).by('TopK')"))
    [report] = lone.control.samplers.reports()
    assert (report.updates, report.rejected) == (1, 1)


@pytest.fixture
def merged(monkeypatch):
    """The entries that reach the kernel which merges them into rows."""
    calls, merge = [], reservoirs.merged_rows
    monkeypatch.setattr(reservoirs, "merged_rows", lambda *given: calls.append(given[-1]) or merge(*given))
    return calls


def test_a_large_row_is_offered_its_best_edges_first_in_whichever_order_they_came(merged):
    for step in (1, -1):
        lone, numbers = Lone(graph(hop="sample(1000).by('TopK')")), np.arange(5000)[::step]
        lone.add_edges("E", np.ones(5000, int), numbers, time=numbers)
        lone.settle()
        assert merged[-1].reshape(-1, 3)[:, 0].tolist() == list(range(5000))  # it takes them from the end


def test_plain_edges_that_lose_to_a_wide_one_are_never_made_as_wide(merged):
    lone = Lone(graph(', features = { emb = "float32[1000]" }', "sample(5).by('EdgeWeight')"))
    lone.add_edges("E", [1], [0], weight=1e30, features={"emb": [[1] * 1000]})
    lone.add_edges("E", np.ones(20_000, int), np.arange(20_000))
    lone.settle()
    assert 24 * 20_000 < sum(entries.nbytes for entries in merged) < 50 * 20_000
