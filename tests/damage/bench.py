"""The three roles on a real SQLite log, stepped by hand, so that hundreds of restarts take seconds."""

import json
import uuid
from contextlib import ExitStack, closing
from random import Random
from types import SimpleNamespace

from coordinator.checkpoints_and_trims import CheckpointsAndTrims
from coordinator.control import Control
from helios.cluster import topics
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.sqlite.log import SqliteLog
from helios.sample import from_msgpack
from helios.updates.columns import id_column
from helios.updates.records import decode_records
from helios.wire.envelope import encode
from helios.wire.messages import TakeCheckpoint
from sampling_worker.held_partition import Sizes
from sampling_worker.worker import SamplingWorker
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.disk import Disk
from serving_worker.cache.follower import Follower
from tests.oracle import Oracle, assert_same

PARTITIONS = 2
GRAPH = """
graph = { name = "shop", partitions = 2, history_retention = "1s" }
vertices = { User = { id = "string" }, Item = { features = { price = "float32" } } }
edges.Click = { from = "User", to = "Item", features = { dwell = "float32" } }
edges.Similar = { from = "Item", to = "Item", kind = "state" }
queries.q = "g.V('User').outV('Click').sample(20).by('TopK').outV('Similar').sample(20)"
"""
USERS = [f"user {number}" for number in range(8)]
NOW_US = 4 * 10**15  # later than the log's own stamps, so that all of history is past its retention
_MAX_TURNS = 2000


def records_of(phase):
    """So few that the fan-outs hold them all, and any that is lost shows in the answer."""
    random = Random(phase)
    records = []
    for time in range(100 * phase, 100 * phase + 8):
        item, other = random.randrange(10), random.randrange(10)
        records += [
            {
                "edge": "Click",
                "src": random.choice(USERS),
                "dst": item,
                "time": time,
                "features": {"dwell": time},
            },
            {"edge": "Similar", "src": item, "dst": other, "time": time},
            {"vertex": "Item", "id": other, "time": time, "features": {"price": time}},
        ]
    return records


class Stalled(Exception):
    """A partition has stopped, for the reason that status would show."""


class Bench(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def start(self):
        """As `helios serve` does, with an empty cache."""
        self.log = log = self.enter_context(closing(SqliteLog(self._folder / "log.sqlite")))
        catalog = apply_graph_file(log, parse_graph_file(GRAPH), 1, False, nothing_running=True)
        servers = SimpleNamespace(waiting_for=self._waiting_for_replica)
        self.control = self.enter_context(closing(Control(log, servers, lambda: NOW_US)))
        sampler = SamplingWorker(log, "sampler", PARTITIONS, lambda: NOW_US, Sizes(chunk_bytes=2000))
        self.sampler = self.enter_context(closing(sampler))
        disk = self.enter_context(closing(Disk(self._folder / "cache")))
        replica = Follower(
            log, catalog, 0, disk, 1 << 30, now_s=lambda: 0, new_request_id=lambda: uuid.uuid4().hex
        )
        self.replica = self.enter_context(closing(replica))
        self._reconciling = iter(())
        return self

    def send(self, phase):
        """As a write over HTTP does."""
        raws = [json.dumps(record).encode() for record in records_of(phase)]
        batches, _ = decode_records(self.control.catalog.schema, raws, NOW_US)
        self.log.append(place(self.control.catalog, batches))

    def finish(self, task):
        for turns, waiting_for in enumerate(task):
            assert turns < _MAX_TURNS, f"stuck, with no reason given: {waiting_for}"
            if step := self.sampler.prepare(0):
                self.sampler.commit(step)
            if self.sampler.stalled:
                raise Stalled("; ".join(self.sampler.stalled.values()))
            self.replica.turn(0)
            if next(self._reconciling, None) is None:
                self._reconciling = self.control.reconcile()

    def settle(self):
        self.finish(self.control.barrier())
        self.finish(iter(lambda: None if "q" in self.replica.queries else "the query", None))

    def take_checkpoints(self):
        self.log.append(
            [(address, encode([TakeCheckpoint()])) for address in topics.every(topics.WANTS, PARTITIONS)]
        )
        self.settle()
        held = self.sampler.held.values()
        self.finish(iter(lambda: any(each.checkpointing for each in held) or None, None))

    def trim(self, history, samples):
        trims = CheckpointsAndTrims(self.log, self.control.samplers)
        trims.trim(self.control.catalog, NOW_US if history else 0)
        if samples:
            trims.trim_samples(self.control.catalog, [])

    def check(self, phases):
        oracle, query = Oracle(GRAPH), self.replica.queries["q"]
        oracle.add_all([record for phase in range(phases) for record in records_of(phase)])
        answer = self.replica.cache.answer(query, Seeds.of(id_column(USERS, "string", "seeds")), False)
        assert_same(from_msgpack(answer.msgpack).to_dict(), oracle.answer("q", USERS))

    def _waiting_for_replica(self, catalog_version, ends, _):
        own = {shards: each[0] for shards, each in ends.items()}
        return lambda: None if all(self.replica.reach(catalog_version, own)) else "the replica"
