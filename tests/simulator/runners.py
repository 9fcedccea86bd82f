"""The models of the whole graph on one simulated graph worker. It does in turns what its threads would do."""

import functools

from graph_worker.embeddings.runner import Runner
from helios.cluster.model_files import read_model_file
from helios.errors import Unavailable
from helios.models.whole_graph import WholeGraphModel
from tests.embeddings.comparing import keys_for

_opened = functools.lru_cache(maxsize=8)(WholeGraphModel)


class Runners:
    """It lasts until its process crashes."""

    def __init__(self, replica):
        self.replica, self.world, self.rng = replica, replica.world, replica.rng
        self.by_version, self.watchers, self._last_asked = {}, {}, {}
        self.is_in_a_turn, self._hurried = False, set()

    @property
    def versions(self):
        return [id for id, runner in self.by_version.items() if runner.ready]

    @property
    def ready(self):
        return all(each.id in self.versions for each in self._catalog.embeddings if each.active)

    @property
    def _catalog(self):
        return self.replica.follower.catalog

    def is_behind(self, history, clock_us):
        behind = {id for id, runner in self.by_version.items() if runner.is_behind(history, clock_us)}
        self._hurried |= behind
        return bool(behind)

    def hurry(self):
        self._hurried |= self.by_version.keys()

    def turn(self):
        wanted = {version.id: version for version in self._catalog.embeddings}
        for id in self.by_version.keys() - wanted.keys():
            self.by_version.pop(id).close()
        for id, version in wanted.items():
            is_waiting = id in self.versions and id not in self._hurried
            if self.rng.random() > (self.world.window_share if is_waiting else 0.7):
                continue
            self._hurried.discard(id)
            if id not in self.by_version:
                self.by_version[id] = self._start(version)
                continue
            self.is_in_a_turn = True
            try:
                self.by_version[id].turn(self._catalog, 0)
            finally:
                self.is_in_a_turn = False
            self._watch(self.by_version[id])

    def finish(self):
        for runner in self.by_version.values():
            runner.finish()

    def _start(self, version):
        replica = self.replica
        return Runner(
            replica.log,
            self._catalog,
            version,
            _opened(read_model_file(replica.log, version)),
            replica.folder / "models",
            replica.shard,
            replica.shards,
            now_us=replica.now_us,
            snapshot_s=self.rng.choice([0.1, 0.1, 60]),
            ask=functools.partial(self._ask, version.id),
        )

    def _watch(self, runner):
        for vertex, table in runner.outputs.items() if runner.ready else ():
            if table not in self.watchers:
                from_start = self.rng.random() < 0.5
                self.watchers[table] = Watcher(table, self.world.scenario.ids(vertex), from_start)
            elif self.rng.random() < 0.1:
                self.watchers[table].read(self.rng.randint(1, 3))

    def _ask(self, version_id, shard, question):
        """Like the service it mostly keeps to one replica. Others go on while a question or reply is under way."""
        world, rng, reason = self.world, self.rng, "no worker of it answers"
        self._delay()
        others = [
            each for each in world.graph_replicas if (each.shard, each.shards) == (shard, self.replica.shards)
        ]
        rng.shuffle(others)
        others.sort(key=lambda each: each is not self._last_asked.get((version_id, shard)))
        for other in others:
            if not other.running or world.is_frozen(other) or version_id not in other.runners.by_version:
                continue
            try:
                reply = other.runners.by_version[version_id].reply(question)
            except Unavailable as error:
                reason = str(error)
                continue
            if world.faults.rate and rng.random() < 0.1:
                world.seen["reply between shards lost"] += 1
                continue
            world.seen["shard asked another replica"] += (
                self._last_asked.get((version_id, shard), other) != other
            )
            self._last_asked[version_id, shard] = other
            self._delay()
            return reply
        raise Unavailable(reason)

    def _delay(self):
        world = self.world
        if world.faults.rate and self.rng.random() < 0.03:
            world.seen["question or reply delayed"] += 1
            others = [
                each for each in world.graph_replicas if not (each.running and each.runners.is_in_a_turn)
            ]
            for process in self.rng.choices([*others, *world.samplers], k=8):
                if not world.is_frozen(process):
                    process.turn()


class Watcher:
    """Builds its own copy of a table of outputs from the changes, a few rows at a time."""

    def __init__(self, table, ids, from_start):
        self._table, self._cursor, self._rows = table, table.cursor(from_start), {}
        if not from_start:
            values, present = table.get(keys_for(ids))
            self._rows = {
                vertex: row for vertex, row, is_in in zip(ids, values, present, strict=True) if is_in
            }

    def read(self, most_rows):
        changes = self._table.changes(self._cursor, most_rows)
        for vertex, row, is_in in zip(changes.ids.tolist(), changes.values, changes.present, strict=True):
            vertex = vertex.decode() if isinstance(vertex, bytes) else vertex
            self._rows[vertex] = row
            if not is_in:
                assert not row.any()
                del self._rows[vertex]

    def caught_up(self):
        """Each present vertex's row."""
        while self._table.has_changes(self._cursor):
            self.read(2)
        return self._rows
