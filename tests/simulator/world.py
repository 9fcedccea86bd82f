"""A whole cluster in one process. Everything that happens follows from the seed."""

import json
import os
import tempfile
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from random import Random

import msgspec

from helios.cluster import topics
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.errors import Conflict, NotFound
from helios.graph_file import parse_graph_file
from helios.log.interface import Address
from helios.log.memory import MemoryLog
from helios.updates.records import decode_records
from helios.wire.envelope import encode
from helios.wire.messages import TakeCheckpoint
from tests.oracle_whole_graph import WholeGraphOracle
from tests.simulator.cases import Cases
from tests.simulator.checks import check_cluster, check_nothing_is_left_over
from tests.simulator.faults import Faults
from tests.simulator.processes import Coordinator, GraphReplica, Replica, Sampler
from tests.simulator.reads import check_a_read
from tests.simulator.scenario import Scenario
from tests.simulator.traversals import Traversals

_MAX_TURNS = 200_000


def simulate(seed):
    """Gives the count of each thing that happened. One seed in five is calm, and half have edges that change."""
    return run_world(partial(World, seed), f"FIRST_SEED={seed}")


def run_world(world_in, replay):
    # RocksDB is real here, and syncing hundreds of tiny databases to a disk would take most of the time.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        world = world_in(Path(folder))
        try:
            world.run()
        except Exception as error:
            error.add_note(f"{world}\n\nreplay with: make simulate {replay} SEEDS=1")
            raise
        finally:
            for replica in world.replicas:
                replica.disk.close()
    return world.seen


class World:
    def __init__(self, seed, folder):
        self.rng = rng = Random(seed)
        self.folder, self.calm, self.seen, self.turns = folder, seed % 5 == 0, Counter(), 0
        self._numbers, self.sent = count(), []
        self.scenario, self.faults = self._draw_scenario(seed), Faults(rng, self.seen)
        self.log = MemoryLog(rng, lambda: 1 + self.turns)
        self._jump_us = self._jump_ends = 0
        self.first_catalog = apply_graph_file(
            self.log, parse_graph_file(self.scenario.toml), rng.randint(1, 3), False
        )
        self._catalogs = [self.first_catalog]
        self.coordinator = Coordinator(self)
        self.samplers = [Sampler(self, self.unique("sampler")) for _ in range(rng.randint(1, 3))]
        self.replicas = [Replica(self, shard) for shard in range(self.first_catalog.shards)]
        self.graph_replicas, self.traversals = self._graph_set(), Traversals(self)
        self.cases, self._frozen = Cases(self), {}

    def __str__(self):
        return self.scenario.toml

    def _draw_scenario(self, seed):
        return Scenario(self.rng, changing=seed % 2 == 1)

    def unique(self, prefix):
        return f"{prefix}-{next(self._numbers)}"

    def now_us(self):
        return self.scenario.now_s * 1_000_000

    def oracle(self):
        oracle = WholeGraphOracle(self.scenario.toml)
        oracle.add_all(self.sent)
        if self.scenario.clock == "wall":
            oracle.clock_us = self.now_us()
        return oracle

    @property
    def jump_us(self):
        """By how much the wall clock is wrong just now."""
        return self._jump_us if self.turns < self._jump_ends else 0

    def is_frozen(self, process):
        return self._frozen.get(process, 0) >= self.turns

    def run(self):
        rng = self.rng
        self.faults.rate = 0 if self.calm else rng.choice([0.001, 0.004])
        for _ in range(2):
            for _ in range(rng.randint(2, 5)):
                self.scenario.now_s += rng.choice([0, 1, 3, 12])
                self._send(self.scenario.records(rng.randint(1, 25)))
                for _ in range(rng.randint(0, 3)):
                    if not self.calm:
                        rng.choice(self._EVENTS)(self)
                    if not self.calm and rng.random() < 0.5:
                        rng.choice(self._GRAPH_EVENTS)(self)
                    self._turns(rng.randint(0, 30))
            self.scenario.now_s += rng.choice([0, 1])
            self._barrier()
            self._without_faults(check_cluster)
            self.traversals.check_after_a_barrier()
            if not self.calm and self.coordinator.control.catalog.traversals:
                rng.choice([self._restart_after_a_barrier, self._rebuild_after_a_barrier])()
            if rng.random() < 0.3:  # then `as_of` can tell what was sent so far from all that follows
                self.scenario.now_s = self.scenario.earliest_s = self.scenario.now_s + 1
        self.faults.rate = 0
        self._until(self._settled)
        if (catalog := self.coordinator.control.catalog).traversals and catalog.schema.expires:
            self._let_edges_expire()
        self._barrier()
        check_cluster(self)
        self.traversals.check_after_a_barrier(every_query=True)
        self.traversals.check_the_past()
        check_nothing_is_left_over(self)
        history = topics.every(topics.HISTORY, self.scenario.partitions)
        self.seen["history trimmed"] += any(self.log.starts(history).values())

    def _settled(self):
        replicas = self.replicas + self.graph_replicas
        if not self.coordinator.running or not all(replica.answering for replica in replicas):
            return False
        catalog = self.coordinator.control.refresh()
        return all(each.active for each in (*catalog.generations, *catalog.model_versions))

    def _without_faults(self, action):
        rate, self.faults.rate = self.faults.rate, 0
        action(self)
        self.faults.rate = rate

    def _turns(self, turns):
        for _ in range(turns):
            self.turns += 1
            process = self.rng.choice(
                [self.coordinator, self.coordinator, *self.samplers * 2, *self.replicas, *self.graph_replicas]
            )
            if not self.is_frozen(process):
                process.turn()
            if self.rng.random() < 0.03:
                check_a_read(self)
                self.traversals.check_a_read()
        assert self.turns < _MAX_TURNS, f"stuck waiting for: {self.coordinator.waiting_for}"

    def _until(self, holds):
        while not holds():
            self._turns(1)

    def _barrier(self):
        """Nothing runs after its last turn, so a barrier that ends too soon is caught."""
        self.coordinator.requests.append(lambda control: control.barrier())
        self._until(lambda: not self.coordinator.requests)

    def _restart_after_a_barrier(self):
        """No graph worker may answer from an older state, such as that of its snapshot."""
        for _ in range(2):
            replica = self.rng.choice(self.graph_replicas)
            self.rng.choice([replica.crash, replica.crash, replica.lose_disk])()
            for _ in range(8):
                replica.turn()
                if replica.running and replica.follower.generations:
                    self.traversals.check_again(replica, "a restart")
                    break

    def _rebuild_after_a_barrier(self):
        """Nor may one from a store that it is still filling for a new query."""
        self._change_a_traversal()
        for _ in range(80):
            before = [(each, each.follower.stores[:1]) for each in self.graph_replicas if each.answering]
            self._turns(1)
            for replica, stores in before:
                if replica.answering and replica.follower.stores[:1] != stores:
                    self.traversals.check_again(replica, "a rebuild")

    def _let_edges_expire(self):
        """A graph worker frees them only once it has run for some seconds."""
        for _ in range(2):
            self.scenario.now_s += self.rng.choice([5, 9])
            self._send(self.scenario.records(5))
            self._turns(40)

    def _send(self, records):
        """In random order and batches, with repeats of anything ever sent, by every way in."""
        rng = self.rng
        self.sent += records
        records = records + rng.choices(self.sent, k=len(records) // 4)
        rng.shuffle(records)
        while records:
            size = rng.choice([1, 3, 30])
            batch, records = records[:size], records[size:]
            inbox, way = Address(topics.UPDATES, rng.randrange(self.scenario.partitions)), rng.randrange(5)
            raws = [json.dumps(record).encode() for record in batch]
            if way == 0:
                self.log.append([(inbox, raw) for raw in raws])
            elif way == 1:
                self.log.append([(inbox, rng.choice([msgspec.msgpack, msgspec.json]).encode(batch))])
            else:
                newest = self._catalogs[-1]
                batches, refusals = decode_records(newest.schema, raws, self.now_us())
                assert not refusals
                # A writer's catalog may be old, and place edges by fewer ends than queries now need.
                catalog = rng.choice([each for each in self._catalogs if each.schema == newest.schema])
                self.log.append([(inbox, encode(batches))] if way == 2 else place(catalog, batches))

    def _crash_one(self):
        self.rng.choice([self.coordinator, *self.samplers, *self.replicas]).crash()

    def _crash_all(self):
        for process in (self.coordinator, *self.samplers, *self.replicas, *self.graph_replicas):
            process.crash()

    def _lose_a_disk(self):
        self.seen["disk lost"] += 1
        self.rng.choice(self.replicas).lose_disk()

    def _make_a_zombie(self):
        sampler = self.rng.choice(self.samplers)
        self.log.expire(sampler.name)
        self._frozen[sampler] = self.turns + self.rng.randint(0, 60)

    def _rescale_samplers(self):
        if len(self.samplers) > 1 and self.rng.random() < 0.5:
            self.log.expire(self.samplers.pop(self.rng.randrange(len(self.samplers))).name)
        else:
            self.samplers.append(Sampler(self, self.unique("sampler")))

    def _add_a_replica(self):
        self.replicas.append(Replica(self, self.rng.choice(self.replicas).shard))

    def _reshard(self):
        shards = self.rng.randint(1, 3)
        self.seen["reshard"] += 1
        self.replicas += [
            Replica(self, shard) for shard in range(1 + max(r.shard for r in self.replicas), shards)
        ]
        self.coordinator.requests.append(lambda control: control.reshard(shards))

    def _graph_set(self):
        shards = self.rng.randint(1, 3)
        return [GraphReplica(self, shard, shards) for shard in range(shards)]

    def _fail_a_graph_worker(self):
        replica = self.rng.choice(self.graph_replicas)
        self.rng.choice([replica.crash, replica.stop, replica.lose_disk, replica.damage_disk])()

    def _freeze_a_graph_worker(self):
        self._frozen[self.rng.choice(self.graph_replicas)] = self.turns + self.rng.randint(0, 300)

    def _add_a_graph_replica(self):
        other = self.rng.choice(self.graph_replicas)
        self.graph_replicas.append(GraphReplica(self, other.shard, other.shards))

    def _reshard_the_graph_workers(self):
        """A new set starts beside one that stays, or on the disks of those that it replaces."""
        self.seen["graph reshard"] += 1
        old, new = self.graph_replicas, self._graph_set()
        if self.rng.random() < 0.5:
            self.graph_replicas = [each for each in old if each.shards == old[-1].shards] + new
            return
        for leaving, coming in zip(old, new, strict=False):
            leaving.stop()
            coming.folder = leaving.folder
        self.graph_replicas = new

    def _change_a_traversal(self):
        self.seen["traversal changed"] += 1
        self._change(self.rng.choice(["live1", "live2"]), self.scenario.traversal())

    def _change_a_query(self):
        self.seen["query changed"] += 1
        self._change(self.rng.choice(["live0", "live1"]), self.scenario.query())

    def _change(self, name, text):
        def remove(control):
            with suppress(NotFound):
                yield from control.remove(name)

        def install(control):
            try:
                yield from control.install(name, text)
            except Conflict:
                if not self.scenario.trims_history:
                    raise
                self.seen["install refused"] += 1
                return
            self._catalogs.append(control.catalog)

        self.coordinator.requests.append(remove if self.rng.random() < 0.25 else install)

    def _edit_the_graph_file(self):
        self.seen["feature added"] += 1
        self.scenario.add_a_feature()
        self._start_with_the_graph_file()

    def _list_a_value(self):
        if self.scenario.list_a_value():
            self.seen["value listed"] += 1
            self._start_with_the_graph_file()

    def _start_with_the_graph_file(self):
        self.coordinator.crash()
        self._catalogs.append(apply_graph_file(self.log, parse_graph_file(self.scenario.toml), None, False))

    def _take_checkpoints(self):
        self.log.append(
            [
                (address, encode([TakeCheckpoint()]))
                for address in topics.every(topics.WANTS, self.scenario.partitions)
            ]
        )

    def _lose_checkpoints(self):
        if self.scenario.trims_history:  # then nothing else would hold the updates
            return
        self.seen["checkpoints lost"] += 1
        address = Address(topics.CHECKPOINTS, self.rng.randrange(self.scenario.partitions))
        self.log.trim(address, self.log.ends([address])[address] - self.rng.randint(0, 2))
        for sampler in self.samplers:
            sampler.crash()

    def _jump_the_clock(self):
        self.seen["clock jump"] += 1
        self._jump_us = self.rng.choice([-1, 1, 1]) * self.rng.choice([15, 365 * 86_400]) * 10**6
        self._jump_ends = self.turns + self.rng.randint(20, 300)

    _EVENTS = (
        *(
            _crash_one,
            _crash_one,
            _crash_all,
            _lose_a_disk,
            _make_a_zombie,
            _make_a_zombie,
            _rescale_samplers,
        ),
        *(_add_a_replica, _reshard, _change_a_query, _change_a_query, _edit_the_graph_file),
        *(_take_checkpoints, _take_checkpoints, _lose_checkpoints, _jump_the_clock, _list_a_value),
    )
    _GRAPH_EVENTS = (
        *(_fail_a_graph_worker, _fail_a_graph_worker, _fail_a_graph_worker, _freeze_a_graph_worker),
        *(_add_a_graph_replica, _reshard_the_graph_workers, _change_a_traversal, _change_a_traversal),
    )
