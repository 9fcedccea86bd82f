"""Real graphs that change, held to the oracle at several points of their replay."""

import functools
import random
from contextlib import ExitStack
from itertools import cycle, pairwise

import numpy as np
import pytest

import helios
from tests import real_records
from tests.cluster import eventually
from tests.example_loads import LOADS
from tests.oracle import Oracle
from tests.real_data import data_file
from tests.real_graphs.expected import Expected, example_graph

POINTS = 4
TRUST = example_graph("bitcoin")
LAST_30_DAYS = (
    example_graph("mathoverflow")
    .replace("[graph]", '[graph]\nclock = "event"')
    .replace("[edges.Replied]", '[edges.Replied]\nttl = "30d"')
)


def in_parts(records):
    records = sorted(records, key=lambda record: record["time_us"])
    return [records[a:b] for a, b in pairwise(len(records) * n // POINTS for n in range(POINTS + 1))]


def write(writer, records):

    for delete in (True, False):
        if chosen := [record for record in records if record.get("delete", False) == delete]:
            edge, src, dst = chosen[0]["edge"], [r["src"] for r in chosen], [r["dst"] for r in chosen]
            time = np.array([record["time_us"] for record in chosen], "datetime64[us]")
            if delete:
                writer.delete_edges(edge, src, dst, time=time)
            else:
                writer.add_edges(edge, src, dst, time=time, weight=[r.get("weight", 1) for r in chosen])
    if isinstance(writer, helios.Producer):
        writer.flush()


def replay(cluster, points):
    """On Kafka, every other part goes through the `updates` topic."""
    with ExitStack() as exits:
        writers = [cluster.client]
        if cluster.kafka:
            writers.append(exits.enter_context(helios.Producer(cluster.kafka, cluster.name)))
        for writer, (records, expected) in zip(cycle(writers), points, strict=False):
            write(writer, records)
            cluster.client.barrier()
            expected.check(cluster.client)


def load_the_whole_file(cluster, name):
    ((path, options),) = LOADS[name]
    assert cluster.client.load(data_file(path), **options).loaded


def second_thoughts(ratings, now_us, rng):
    """Nobody in the data rates twice, so these are made up: a tenth withdrawn and a tenth changed.

    Some bring back a rating that was withdrawn earlier, and some are older than the rating and must lose.
    """
    for rating in rng.sample(ratings, len(ratings) // 5):
        pair = {"edge": "Trusts", "src": rating["src"], "dst": rating["dst"]}
        change = {"delete": True} if rng.random() < 0.5 else {"weight": rng.randint(-10, 10)}
        yield pair | change | {"time_us": rating["time_us"] - 1 if rng.random() < 0.1 else now_us}


@functools.cache
def trust_points():
    oracle, rng, ratings, points = Oracle(TRUST), random.Random(0), [], []
    for part in in_parts(real_records.bitcoin()):
        ratings += part
        changes = list(second_thoughts(ratings, part[-1]["time_us"], rng))
        for records in (part, changes):  # apart, so that the changes hit edges that are already sampled
            oracle.add_all(records)
            points.append((records, Expected(TRUST, oracle, ratings)))
    return points


@functools.cache
def expiry_points():
    oracle, points = Oracle(LAST_30_DAYS), []
    for part in in_parts(real_records.mathoverflow()):
        # The short step expires some of a sample and keeps the rest; the long one replaces it all.
        for records in (part[:-2000], part[-2000:]):
            oracle.add_all(records)
            # About half of these are still alive, so some seeds have lost every edge.
            points.append((records, Expected(LAST_30_DAYS, oracle, part[-14_000:])))
    return points


def test_bitcoin_ratings_as_state_edges_follow_deletes_and_new_weights(serve):
    points = trust_points()
    with serve(TRUST) as cluster:
        replay(cluster, points)
        load_the_whole_file(cluster, "bitcoin")  # the first ratings again, which bring nothing back
        points[-1][1].check(cluster.client)


@pytest.mark.soak
def test_mathoverflow_keeps_30_days_by_the_event_clock(serve):
    points = expiry_points()
    with serve(LAST_30_DAYS) as cluster:
        replay(cluster, points)
        load_the_whole_file(cluster, "mathoverflow")  # repeats, and updates that are already too old
        records, expected = points[-1]
        expected.check(cluster.client)
        clock = {"kind": "event", "time_us": records[-1]["time_us"]}
        eventually(lambda: cluster.client.status()["clock"] == clock)
