"""A cluster whose graph workers keep models of the whole graph fresh, with most faults aimed at them."""

from functools import partial
from types import SimpleNamespace

from tests.simulator.models import Models
from tests.simulator.processes import GraphReplica
from tests.simulator.scenario import ModelScenario
from tests.simulator.world import World, run_world

_MOST_GRAPH_WORKERS = 5


def simulate_models(seed, models):
    """`models` is "random", "pyg" for each of the zoo's in turn, or the name of one of those."""
    if models == "random":
        from tests.embeddings.programs import RandomModel  # it needs onnx

        source = SimpleNamespace(scenario=ModelScenario, model=RandomModel, barriers=4)
    else:
        from tests.simulator.pyg_models import PygSource  # it needs PyTorch

        source = PygSource(models, seed)
    return run_world(partial(ModelWorld, source, seed), f"MODELS={models} FIRST_SEED={seed}")


class ModelWorld(World):
    def __init__(self, source, seed, folder):
        self._source = source
        super().__init__(seed, folder)
        self.models = Models(self, source)
        del self.samplers[1:]
        # How many of a model's turns end a window. With few, it is the barrier that makes the outputs whole.
        self.window_share = self.rng.choice([0.02, 0.02, 0.1, 0.5])

    def __str__(self):
        return f"{self.scenario.toml}{self.models}"

    def _draw_scenario(self, seed):
        return self._source.scenario(self.rng, self.rng.random() < 0.8)

    def run(self):
        """It checks often, since a crash computes everything again and so repairs what went wrong before."""
        rng = self.rng
        self.faults.rate = 0 if self.calm else rng.choice([0.0005, 0.002])
        self.models.install("first")
        if rng.random() < 0.7:  # otherwise it is built from updates that are already there
            self._until(lambda: not self.coordinator.requests)
        for _ in range(self._source.barriers):
            slow = self._start_a_slow_replica() if not self.calm and rng.random() < 0.4 else None
            for _ in range(rng.randint(1, 3)):
                self.scenario.now_s += rng.choice([0, 1, 3, 12])
                self._send(self.scenario.records(rng.randint(1, 25)))
                if rng.random() < 0.6:
                    rng.choice(self._CHANGES if self.calm else self._CHANGES + self._FAULTS)(self)
                self._turns(rng.randint(0, 30))
            self.scenario.now_s += rng.choice([0, 0, 1, 5])  # on the wall clock, that expires edges by itself
            self._barrier()
            self.models.check_after_a_barrier()
            self.traversals.check_after_a_barrier()
            if slow in self.graph_replicas:
                self._fall_back_on(slow)
            elif not self.calm and rng.random() < 0.5:
                rng.choice([self._fail_a_graph_worker, self._freeze_a_graph_worker])()
                self._check_that_nothing_goes_back()
        self.faults.rate = 0
        self._until(self._settled)
        self._barrier()
        self.models.check_after_a_barrier(every_worker=True)

    def _start_a_slow_replica(self):
        """It stops once it has messages for other shards. Unless it is ready by then, barriers pass it by."""
        other = self.rng.choice(self.graph_replicas)
        slow = GraphReplica(self, other.shard, other.shards)
        for _ in range(30):
            slow.turn()
            if slow.running and any(runner.outputs for runner in slow.runners.by_version.values()):
                break
        if len(self.graph_replicas) < _MOST_GRAPH_WORKERS and not slow.answering:
            self.graph_replicas.append(slow)
            self._frozen[slow] = self.turns + 1000
            return slow
        return None

    def _fall_back_on(self, slow):
        self.seen["shards fell back on a slow replica"] += 1
        del self._frozen[slow]
        for replica in self.graph_replicas:
            if replica is not slow and replica.shard == slow.shard:
                replica.crash()
        for replica in 2 * [each for each in self.graph_replicas if each.shard != slow.shard]:
            replica.runners.hurry()
            replica.turn()
            self.models.check_again(replica)
        self._check_that_nothing_goes_back()

    def _check_that_nothing_goes_back(self):
        """No update has come since the barrier, so whoever answers must give the same."""
        for _ in range(10 * len(self.graph_replicas)):
            if not self.is_frozen(replica := self.rng.choice(self.graph_replicas)):
                replica.runners.hurry()
                replica.turn()
                self.models.check_again(replica)

    def _install_a_model(self):
        self.models.install(self.rng.choice(["first", "second"]))

    def _remove_a_model(self):
        self.models.remove("second")

    def _add_a_type(self):
        self.seen["type added"] += 1
        self.scenario.add_a_type()
        self._start_with_the_graph_file()

    def _add_a_graph_replica(self):
        if len(self.graph_replicas) < _MOST_GRAPH_WORKERS:
            super()._add_a_graph_replica()

    def _freeze_a_graph_worker(self):
        if not self.is_frozen(replica := self.rng.choice(self.graph_replicas)):
            self._frozen[replica] = self.turns + self.rng.randint(0, 80)

    _CHANGES = (
        *(_install_a_model, _install_a_model, _remove_a_model, World._edit_the_graph_file, _add_a_type),
        *(_add_a_graph_replica, _add_a_graph_replica, World._reshard_the_graph_workers, World._list_a_value),
    )
    _FAULTS = (
        *(World._fail_a_graph_worker, World._fail_a_graph_worker, World._fail_a_graph_worker),
        *(_freeze_a_graph_worker, World._crash_one, World._crash_all, World._jump_the_clock),
    )
