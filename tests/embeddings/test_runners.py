"""The runners of a set of graph shards on one log: what the simulator found, and what its graphs are too small for."""

import json
from random import Random

import numpy as np
import pytest

from graph_worker.embeddings import exchange
from graph_worker.embeddings.runner import Runner
from helios.cluster.history import history_ends
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.memory import MemoryLog
from helios.models.whole_graph import WholeGraphModel
from helios.updates.records import decode_records
from helios.wire.catalog import ModelVersion
from tests.embeddings.comparing import assert_outputs, keys_for
from tests.embeddings.programs import RandomModel
from tests.oracle_whole_graph import WholeGraphOracle
from tests.simulator.runners import Watcher
from tests.simulator.scenario import ModelScenario

NEW_A_SECOND, SECONDS = 40, 300


class Turnover(ModelScenario):
    """Everything expires. The first two vertices stay as hubs, and the others are the latest of a long line."""

    _CATEGORY_SHARE = 0

    def ids(self, vertex_type):
        newest = 2 + NEW_A_SECOND * self.now_s
        return self._named(vertex_type, [0, 1, *range(newest, newest + 3 * NEW_A_SECOND)])

    def every_id(self, vertex_type):
        return self._named(vertex_type, range(NEW_A_SECOND * (self.now_s + 4)))

    def _named(self, vertex_type, numbers):
        return [f"v{n}" for n in numbers] if self.vertices[vertex_type]["id"] == "string" else list(numbers)

    def _kind(self, **keys):
        return super()._kind(**keys) | {"ttl": self.rng.choice(["5s", "20s"])}


class Small(ModelScenario):
    _CATEGORY_SHARE = 0
    every_id = ModelScenario.ids


class Shards:
    def __init__(self, rng, folder, shards, scenario=Turnover):
        self.rng, self.folder, self.scenario = rng, folder, scenario(rng, changing=True)
        self.log, self.oracle = MemoryLog(), WholeGraphOracle(self.scenario.toml)
        self.catalog = apply_graph_file(self.log, parse_graph_file(self.scenario.toml), 1, False)
        self.model = RandomModel(rng, self.catalog.schema)
        self.runners = [self.started(shard, shards) for shard in range(shards)]

    def started(self, shard, shards):
        return Runner(
            *(
                self.log,
                self.catalog,
                ModelVersion(1, "m", "", 0, (0, 0)),
                WholeGraphModel(self.model.content),
            ),
            *(self.folder / str(shard), shard, shards),
            now_us=self.now_us,
            ask=lambda other, question: self.runners[other].reply(question),
        )

    def now_us(self):
        return self.scenario.now_s * 10**6

    def send(self, records):
        self.oracle.add_all(records)
        batches, refusals = decode_records(self.catalog.schema, [json.dumps(r).encode() for r in records], 0)
        assert not refusals
        self.log.append(place(self.catalog, batches))

    def catch_up(self):
        ends, clock_us = history_ends(self.log, self.catalog), None
        if self.scenario.clock == "wall":
            clock_us = self.oracle.clock_us = self.now_us()
        for _ in range(2000):
            if all(runner.ready and not runner.is_behind(ends, clock_us) for runner in self.runners):
                return
            self.rng.choice(self.runners).turn(self.catalog, 0)
        raise AssertionError("the shards never caught up")

    def check(self, watchers):
        graph = self.oracle.whole_graph(self.model.relations, self.model.features)
        for vertex, expected in self.model.outputs(graph).items():
            ids = self.scenario.every_id(vertex)
            tables = [runner.outputs[vertex] for runner in self.runners]
            values, present = map(sum, zip(*(table.get(keys_for(ids)) for table in tables), strict=True))
            assert present.max() <= 1
            assert_outputs(ids, values, present > 0, graph.ids[vertex], expected)
            watched = {}
            for table in tables:
                watched |= watchers.setdefault(table, Watcher(table, [], from_start=True)).caught_up()
            assert watched.keys() == set(graph.ids[vertex])
            assert all((watched[ids[row]] == values[row]).all() for row in np.flatnonzero(present))


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.soak) for n in range(2, 60))])
def test_outputs_and_watchers_stay_right_while_vertices_come_and_go(seed, tmp_path, monkeypatch):
    """Stores number their vertices again, tables forget those that left, and shards answer in pages."""
    monkeypatch.setattr(exchange, "_REPLY_BYTES", 20_000)
    rng, watchers = Random(seed), {}
    shards = Shards(rng, tmp_path, 1 + seed % 3)
    scenario, runners = shards.scenario, shards.runners
    for step in range(1, 61):
        scenario.now_s += SECONDS // 60
        shards.send(scenario.records(300))
        for runner in rng.choices(runners, k=2 * len(runners)):
            runner.turn(shards.catalog, 0)
        for watcher in watchers.values():
            watcher.read(rng.choice([1, 500]))
        if step == 35:
            runners[0].finish()
            runners[0] = shards.started(0, len(runners))
        if step % 10 == 0:
            shards.catch_up()
            shards.check(watchers)


@pytest.mark.parametrize("seed", [0, 3])
def test_outputs_do_not_go_back_when_a_shard_falls_back_on_a_replica_that_a_barrier_passed_by(seed, tmp_path):
    shards = Shards(Random(seed), tmp_path, 2)
    shards.send(shards.scenario.records(300))
    usual, slow = shards.runners[1], shards.started(1, 2)
    slow.turn(shards.catalog, 0)
    shards.send(shards.scenario.records(300))
    shards.catch_up()
    assert not slow.is_behind(history_ends(shards.log, shards.catalog))

    shards.runners[1] = slow
    shards.runners[0].turn(shards.catalog, 0)
    shards.runners[1] = usual
    shards.check({})
    shards.runners[1] = slow
    shards.send(shards.scenario.records(300))
    shards.catch_up()
    shards.check({})


def test_shards_become_ready_though_writes_and_barriers_never_pause(tmp_path):
    shards = Shards(Random(1), tmp_path, 2)
    is_waiting = False
    for _ in range(30):
        if not is_waiting:
            shards.send(shards.scenario.records(5))
        ends = history_ends(shards.log, shards.catalog)
        is_waiting = any([runner.is_behind(ends) for runner in shards.runners])  # noqa: C419
        for runner in shards.runners:
            runner.turn(shards.catalog, 0)
    assert all(runner.ready for runner in shards.runners)


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 1000), marks=pytest.mark.soak)], ids=["few", "many"]
)
def test_outputs_are_right_after_every_few_updates(seeds, tmp_path):
    """In the simulator, a crash or a later update may repair a wrong output before a barrier shows it."""
    for seed in seeds:
        check_after_every_few_updates(seed, tmp_path / str(seed))


def check_after_every_few_updates(seed, folder):
    rng, watchers = Random(seed), {}
    shards = Shards(rng, folder, 1 + seed % 3, Small)
    for _ in range(25):
        shards.scenario.now_s += rng.choice([0, 0, 1, 1, 3, 12])
        shards.send(shards.scenario.records(rng.choice([1, 2, 5, 20])))
        shards.catch_up()
        try:
            shards.check(watchers)
        except AssertionError as error:
            error.add_note(f"seed {seed}\n{shards.scenario.toml}\n{shards.model}")
            raise
