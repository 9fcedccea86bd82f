from coordinator.lag_survey import Survey
from helios.cluster import topics
from helios.cluster.presence import Heartbeat
from tests.sampling_worker.lone import Lone

GRAPH = """
graph = { name = "g", partitions = 1 }
vertices.U = {}
edges.E = { from = "U", to = "U", ttl = "1h" }
queries.q = "g.V('U').outV('E').sample(5)"
"""
SAMPLES = topics.samples(1, 0)


def replica(position, ready=True):
    return Heartbeat(role="serving", id="", url="", pid=0, shard=0, positions={1: position}, ready=ready)


def test_a_shard_is_as_stale_as_the_slowest_replica_that_answers():
    lone = Lone(GRAPH)
    survey, stuck_at = Survey(lone.log, lone.control.samplers), lone.log.ends([SAMPLES])[SAMPLES]
    lone.settle()
    survey.take(lone.control.catalog, [replica(stuck_at)], 100)
    lone.add_edges("E", [1], [2])
    lone.settle()
    current = replica(lone.log.ends([SAMPLES])[SAMPLES])
    for replicas in ([current, replica(stuck_at)], [replica(stuck_at), current]):
        survey.take(lone.control.catalog, replicas, 200)
        assert survey.summary.fresh_at_s == 100
    survey.take(lone.control.catalog, [current, replica(stuck_at, ready=False)], 300)
    assert survey.summary.fresh_at_s == 300


def test_a_wall_clock_that_was_once_believed_too_far_is_reported():
    lone = Lone(GRAPH)
    lone.now_us = 86_400 * 10**6
    lone.settle()
    survey = Survey(lone.log, lone.control.samplers)
    survey.take(lone.control.catalog, [], 86_400)
    assert not survey.summary.warnings
    survey.take(lone.control.catalog, [], 100)
    assert "clock at 1970-01-02T00:00:00Z is ahead of now" in survey.summary.warnings[0]


def test_a_partition_that_is_held_and_stands_still_is_named():
    lone = Lone(GRAPH)
    lone.settle()
    survey = Survey(lone.log, lone.control.samplers)
    sampler = Heartbeat(role="sampling", id="s", url="", pid=0, partitions=[0])

    def problems_at(now_s, workers=(sampler,)):
        survey.take(lone.control.catalog, list(workers), now_s)
        return survey.standstills.problems

    assert problems_at(0) == problems_at(100) == []  # idle
    for now_s in (200, 300):  # behind each time, but moving
        lone.settle()
        lone.add_edges("E", [1], [2])
        assert problems_at(now_s) == []
    offset = lone.control.samplers.offsets()[topics.every(topics.HISTORY, 1)[0]]
    assert problems_at(330) == []
    assert problems_at(331) == [f"for over 30 s, s has not got past offset {offset} of history[0]"]
    assert problems_at(332, []) == problems_at(400) == []  # a new holder has its own 30 s
