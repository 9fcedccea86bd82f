"""What the coordinator and status make of graph workers."""

import pytest

from coordinator.lag_survey import Survey
from helios.cluster import topics
from helios.cluster.presence import Heard, Heartbeat
from helios.cluster.setup import apply_graph_file
from helios.cluster.status import cluster_status, describe_query
from helios.errors import Conflict
from helios.graph_file import parse_graph_file
from helios.log.interface import Address
from helios.wire.messages import decode_chunk
from sampling_worker.checkpoints import CheckpointWriter
from tests.graph_worker.rig import PAID, PAYS, SAMPLE, Rig, graph_with


def beat_of(name, follower):
    beat = Heartbeat(role="graph", id=name, url="", pid=0, shard=follower.shard, shards=follower.shards)
    beat.ready, beat.history, beat.generations = follower.ready, follower.positions, follower.generations
    return beat


def with_retention(graph):
    return graph.replace("[graph]", '[graph]\nhistory_retention = "30d"')


def test_a_barrier_waits_for_every_replica_that_answers(rig):
    slow = rig.start("slow")
    rig.step()
    rig.write(2)
    barrier = rig.control.barrier()
    assert rig.waits_for(barrier, slow) == "the graph worker slow has not caught up"
    rig.run(barrier)
    rig.assert_right(slow)


def test_a_replica_that_a_barrier_passed_by_gets_that_far_before_it_answers(rig):
    reader = rig.log.reader

    def slow_reader():
        slow = reader()
        poll, slow.poll = slow.poll, lambda max_bytes, wait_s: poll(1, wait_s)
        return slow

    rig.log.reader = slow_reader
    starting = rig.start("starting")
    starting.turn(0)
    for seed in range(2, 6):
        rig.write(seed)
    assert rig.waits_for(rig.control.barrier(), starting) is None
    while not starting.ready:
        starting.turn(0)
    rig.assert_right(starting)


def test_a_barrier_needs_every_shard_of_one_set(rig):
    rig.stop()
    barrier = rig.control.barrier()
    assert rig.waits_for(barrier) == "no graph worker is running"
    rig.start("a", 0, 2), rig.start("b", 1, 3)
    assert rig.waits_for(barrier) == "no graph worker is ready for graph shards [1] of 2"
    rig.start("c", 1, 2)
    rig.run(barrier)


def test_a_barrier_covers_a_query_that_takes_over_right_afterwards(tmp_path):
    rig = Rig(tmp_path)
    follower = rig.start()
    follower.turn(0)
    rig.write(1)
    assert rig.waits_for(rig.control.barrier(), follower) == "the graph worker graph has not caught up"
    assert not rig.control.catalog.active


def test_removing_the_last_such_query_ends_a_barriers_wait(rig):
    rig.stop()
    barrier = rig.control.barrier()
    assert rig.waits_for(barrier)
    rig.run(rig.control.remove("pays"))
    rig.run(barrier)


def test_without_a_graph_worker_sampling_queries_are_installed_and_resharded(rig):
    rig.stop()
    installing = rig.control.install("paid", PAID)
    assert rig.waits_for(installing) == "the query 'paid' is being built: no graph worker is running"
    rig.run(rig.control.install("sample", SAMPLE))
    rig.run(rig.control.remove("paid"))
    rig.run(rig.control.reshard(2))
    assert {name: each.shards for name, each in rig.control.catalog.active.items()} == {
        "pays": 2,
        "sample": 2,
    }


def test_a_replaced_query_answers_until_every_ready_replica_has_the_new_one(rig):
    slow = rig.start("slow")
    rig.step()
    installing = rig.control.install("pays", PAID)
    assert "the graph worker slow is reading" in rig.waits_for(installing, slow)
    assert rig.control.catalog.query("pays").text == PAYS
    for follower in rig.followers.values():
        rig.assert_right(follower)
    rig.run(installing)
    assert rig.control.catalog.query("pays").text == PAID
    rig.assert_right(slow)


def test_status_has_a_graph_workers_lag_and_staleness_covers_it(rig):
    follower, survey = rig.followers["graph"], Survey(rig.log, rig.control.samplers)
    samples = topics.samples(1, 0)

    def status(now_s, *beats):
        positions = {1: rig.log.ends([samples])[samples]}
        serving = Heartbeat(role="serving", id="s", url="", pid=0, ready=True, shard=0, positions=positions)
        survey.take(rig.control.catalog, [serving, *beats], now_s)
        return cluster_status(rig.control.catalog, [Heard(b, now_s) for b in beats], survey.summary, now_s)

    assert status(100, beat_of("g", follower))["stale_s"] == 0
    rig.write(2)
    rig.waits_for(rig.control.barrier(), follower)
    behind = status(130, beat_of("g", follower))
    assert behind["stale_s"] == 30
    assert [(w["role"], w["shard"], w["shards"], w["lag"]) for w in behind["workers"]] == [("graph", 0, 1, 2)]
    follower.turn(0)
    assert status(140, beat_of("g", follower))["stale_s"] == 0
    missing = status(150)
    assert missing["stale_s"] == 10
    assert "no graph worker is running, so walks and PageRank cannot be answered" in missing["problems"]


def test_a_query_is_described_with_its_kind_edges_and_parameters(tmp_path):
    trail = "g.V('Account').inV('Pays').walks(2, length=9, time='forward', q=2).by('TimeDecay', '7d')"
    near = "g.V('Account').bothV('Pays').ppr(5, alpha=0.5)"
    catalog = Rig(tmp_path, graph_with(trail=trail, near=near, sample=SAMPLE)).control.catalog
    trail, near, sample = (describe_query(catalog, each) for each in catalog.generations)
    assert (trail["kind"], near["kind"], sample["kind"]) == ("walks", "ppr", "sample")
    assert [(way["edge"], way["direction"]) for way in near["edges"]] == [("Pays", "out"), ("Pays", "in")]
    assert near["parameters"] == {
        "k": 5,
        "alpha": 0.5,
        "epsilon": 1e-6,
        "strategy": "Random",
        "half_life": None,
    }
    walk = {"count": 2, "length": 9, "time": "forward", "p": 1, "q": 2}
    assert trail["parameters"] == walk | {"strategy": "TimeDecay", "half_life": "7d"}


def test_a_retention_and_a_traversal_are_refused_together_in_either_order(rig, tmp_path):
    reason = "cannot be used with `history_retention`.*loses its disk"
    rig.run(rig.control.install("live", PAID))
    with pytest.raises(Conflict, match=f"'live' {reason}"):
        apply_graph_file(rig.log, parse_graph_file(with_retention(graph_with())), 1, False)
    with pytest.raises(Conflict, match=f"'pays' {reason}"):
        Rig(tmp_path, with_retention(graph_with(pays=PAYS)))
    retaining = Rig(tmp_path, with_retention(graph_with(sample=SAMPLE)))
    with pytest.raises(Conflict, match=f"'pays' {reason}"):
        next(retaining.control.install("pays", PAYS))


def test_a_traversal_is_refused_once_history_has_been_trimmed(tmp_path):
    rig = Rig(tmp_path, graph_with(sample=SAMPLE))
    rig.settle()
    rig.log.trim(Address(topics.HISTORY, 1), 1)
    reason = (
        "'pays' cannot be built: a walk or PageRank needs the graph's whole history, and its start has been"
    )
    with pytest.raises(Conflict, match=reason):
        next(rig.control.install("pays", PAYS))
    with pytest.raises(Conflict, match=f"{reason}.*Remove it from the graph file"):
        apply_graph_file(rig.log, parse_graph_file(graph_with(sample=SAMPLE, pays=PAYS)), 1, False)


def test_only_what_holds_a_traversal_is_in_the_format_that_earlier_releases_refuse(tmp_path):
    rig = Rig(tmp_path, graph_with(sample=SAMPLE))

    def versions():
        """Of the newest catalog, its copy in history, a checkpoint, a report, and a batch of edges."""
        rig.write(1)
        rig.settle()
        records = {address: list(partition.values) for address, partition in rig.log._partitions.items()}
        history = records[Address(topics.HISTORY, 0)]
        catalog = next(value for value in reversed(history) if b"catalog" in value)
        edges = next(value for value in reversed(history) if b"catalog" not in value)
        checkpoint = CheckpointWriter(rig.sampler.held[0].partition, 0, 0, 0, 1 << 20).next_chunks(1)[0][1]
        stored = (
            records[topics.CATALOG][-1],
            catalog,
            decode_chunk(checkpoint).data,
            rig.log.progress(2)[0].note,
        )
        return [int(value[3]) for value in (*stored, edges)]

    assert versions() == [1, 1, 2, 2, 1]
    rig.start()
    rig.run(rig.control.install("pays", PAYS))
    assert versions() == [3, 3, 3, 2, 1]
    rig.run(rig.control.remove("pays"))
    assert versions() == [1, 1, 2, 2, 1]
