"""The four roles as the simulator runs them: the product's own classes, one small turn at a time."""

import shutil
from types import SimpleNamespace

from msgspec.structs import replace

from coordinator.checkpoints_and_trims import CheckpointsAndTrims
from coordinator.control import Control
from graph_worker.follower import Follower as GraphFollower
from helios.clock import SteadyClock
from helios.cluster.presence import Heartbeat
from helios.errors import Unavailable
from helios.kernels.rows import PATCH
from helios.tables.rows import Rows
from sampling_worker.held_partition import Sizes
from sampling_worker.worker import SamplingWorker
from serving_worker.cache.disk import Disk
from serving_worker.cache.follower import Follower, OutOfStep
from tests.simulator.faults import Crash, Faulty
from tests.simulator.runners import Runners


class Process:
    def __init__(self, world):
        self.world, self.rng, self.running = world, world.rng, False
        self.log = Faulty(world.log, world.faults.strike)

    def turn(self):
        try:
            if self.running:
                self.work()
            elif not self.world.jump_us:  # one that starts on a wrong clock has nothing to check it against
                world = self.world
                self.now_us = SteadyClock(lambda: world.now_us() + world.jump_us, world.now_us).now_us
                self.start()
                self.running = True
        except Crash:
            self.crash()
        except Unavailable:
            pass

    def crash(self):
        self.running = False


class Sampler(Process):
    """Preparing a step and committing it are separate turns, so anything can happen in between."""

    def __init__(self, world, name):
        super().__init__(world)
        self.name = name

    def start(self):
        rng = self.rng
        sizes = Sizes(
            step_bytes=rng.choice([300, 1 << 20, 1 << 20]),
            output_bytes=rng.choice([1, 1 << 20, 1 << 20]),
            work_bytes=rng.choice([1, 5000, 1 << 30]),
            routed_bytes=rng.choice([200, 1 << 20]),
            bulk_bytes=rng.choice([1500, 1 << 20]),
            chunk_bytes=rng.choice([1000, 1 << 20]),
            chunks_a_step=rng.choice([1, 8]),
        )
        self.worker = SamplingWorker(self.log, self.name, self.world.scenario.partitions, self.now_us, sizes)
        self.step = None

    def work(self):
        step, self.step = self.step, None
        if step is None:
            self.step = self.worker.prepare(0)
            assert not self.worker.stalled
        elif not self.worker.commit(step):
            self.world.seen["zombie's commit fenced"] += 1
        elif (
            self._expiring and self.world.faults.rate and self.rng.random() < 0.3
        ):  # too brief to hit by chance
            raise Crash()

    @property
    def _expiring(self):
        return any(each.expiring for each in self.worker.held.values())

    def crash(self):
        if self.running and any(each.checkpoint_begun for each in self.worker.held.values()):
            self.world.seen["crash amid a checkpoint"] += 1
        if self.running and any(each.backfilling for each in self.worker.held.values()):
            self.world.seen["crash amid a backfill"] += 1
        if self.running and self._expiring:
            self.world.seen["crash amid an expiry"] += 1
        super().crash()


class _StrictFollower(Follower):
    """None of the simulated faults may put a cache out of step, and healing it would hide a wrong patch."""

    def _apply_rows(self, feed, run, offset):
        patches = int((Rows.of(run.words).headers & PATCH != 0).sum())
        self.seen["patch in a replay" if offset < feed.replay_end else "patch"] += patches
        try:
            super()._apply_rows(feed, run, offset)
        except OutOfStep as error:
            raise AssertionError(error) from error


class Replica(Process):
    def __init__(self, world, shard):
        super().__init__(world)
        self.shard, self.folder = shard, world.folder / world.unique("cache")
        self.disk = Disk(self.folder)

    @property
    def answering(self):
        return self.running and self.follower.caught_up

    def start(self):
        world = self.world
        self.follower = _StrictFollower(
            self.log,
            world.first_catalog,
            self.shard,
            self.disk,
            self.rng.choice([1500, 1 << 30, 1 << 30]),
            now_s=lambda: world.turns / 10,
            new_request_id=lambda: world.unique("resend"),
        )
        self.follower.seen = world.seen

    def work(self):
        self.follower.turn(0)
        if any(feed.awaited for feed in self.follower.feeds.values()):
            self.world.seen["turn amid a resend"] += 1

    def lose_disk(self):
        self.crash()
        self.disk.close()
        shutil.rmtree(self.folder)
        self.disk = Disk(self.folder)

    def heartbeat(self):
        positions = {shards: feed.position for shards, feed in self.follower.feeds.items()}
        return Heartbeat(
            role="serving",
            id="",
            url="",
            pid=0,
            shard=self.shard,
            positions=positions,
            saved=self.follower.saved,
        )


class GraphReplica(Process):
    def __init__(self, world, shard, shards):
        super().__init__(world)
        self.shard, self.shards, self.folder = shard, shards, world.folder / world.unique("snapshot")
        self.runners = Runners(self)

    @property
    def answering(self):
        return self.running and self.follower.ready and self.runners.ready

    def start(self):
        self.follower = GraphFollower(
            self.log,
            self.world.first_catalog,
            self.folder / "traversals",
            self.shard,
            self.shards,
            now_us=self.now_us,
            snapshot_s=self.rng.choice([0.1, 0.1, 60]),
            can_run=lambda plan: self._has_kernels,
        )
        self._has_kernels, self._was_ready = self.rng.random() < 0.7, False
        self.runners = Runners(self)
        self.last_beat = self.reach([])

    def work(self):
        follower, seen = self.follower, self.world.seen
        self._has_kernels |= self.rng.random() < 0.3
        follower.turn(0)
        seen["graph store built beside another"] += len(follower.stores) > 1
        if follower.generations and not self._was_ready:
            seen[
                "graph worker read all history" if follower.builds else "graph worker used its snapshot"
            ] += 1
            self._was_ready = True
        self.runners.turn()
        if self.rng.random() < 0.5:
            self.last_beat = self.reach([])

    def reach(self, history, clock_us=None):
        standing, runners = self.follower.reach(history), self.runners
        return replace(
            standing,
            behind=runners.is_behind(history, clock_us) or standing.behind,
            ready=standing.ready and runners.ready,
            generations=standing.generations + runners.versions,
        )

    def stop(self):
        if self.running:
            self.follower.finish()
            self.runners.finish()
        self.crash()

    def lose_disk(self):
        self.crash()
        shutil.rmtree(self.folder, ignore_errors=True)

    def damage_disk(self):
        self.stop()
        if files := sorted(path for path in self.folder.rglob("*") if path.is_file() and path.stat().st_size):
            path = self.rng.choice(files)
            data = bytearray(path.read_bytes())
            data[int(self.rng.random() * len(data))] ^= 1
            path.write_bytes(data)
            self.world.seen["snapshot damaged"] += 1


class Coordinator(Process):
    """A request that is cut short is sent again, as a client would."""

    def __init__(self, world):
        super().__init__(world)
        self.requests, self.waiting_for = [], None

    def start(self):
        workers = SimpleNamespace(waiting_for=self._waiting_for_replicas, standings=self._standings)
        self.control = Control(self.log, workers, self.now_us, workers)
        self.trims = CheckpointsAndTrims(self.log, self.control.samplers)
        self.reconciling, self.serving = iter(()), None

    def work(self):
        control, choice = self.control, self.rng.random()
        if choice < 0.02:
            control.refresh()
        elif choice < 0.05:
            self.trims.trigger_checkpoints()
        elif choice < 0.08:
            self.trims.trim(control.catalog, self.now_us())
            self.trims.trim_samples(
                control.catalog, [r.heartbeat() for r in self.world.replicas if r.running]
            )
        elif choice < 0.09:
            control.samplers.tick(control.catalog, self.now_us())
        elif choice < 0.5 or not self.requests:
            if next(self.reconciling, None) is None:
                self.reconciling = control.reconcile()
        else:
            steps, self.serving = self.serving or self.requests[0](control), None
            self.waiting_for = next(steps, None)
            if self.waiting_for is None:
                self.requests.pop(0)
            else:
                self.serving = steps

    def _standings(self, history, clock_us=None):
        return {
            replica.folder.name: replica.reach(history, clock_us) if history else replica.last_beat
            for replica in self.world.graph_replicas
            if replica.running
        }

    def _waiting_for_replicas(self, catalog_version, ends, shards):
        done = set()

        def check():
            for replica in self.world.replicas:
                if replica.running and replica not in done:
                    own = {
                        count: each[replica.shard] for count, each in ends.items() if replica.shard < count
                    }
                    answering, reached = replica.follower.reach(catalog_version, own)
                    if answering and not reached:
                        return f"a replica of shard {replica.shard}"
                    if answering:
                        done.add(replica)
            return None if {replica.shard for replica in done} >= set(range(shards)) else "a shard"

        return check
