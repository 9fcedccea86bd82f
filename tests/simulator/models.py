"""Installs models of the whole graph, and says what must hold of their outputs."""

from contextlib import suppress

import numpy as np

from helios.cluster.model_files import write_model_file
from helios.errors import NotFound
from helios.graph_file import ModelKeys, parse_graph_file
from tests.embeddings.comparing import assert_outputs, keys_for
from tests.oracle import key_of, shard_of


class Models:
    def __init__(self, world, source):
        self.world, self.rng, self.seen, self._source = world, world.rng, world.seen, source
        self._by_digest, self._expected = {}, {}

    def __str__(self):
        return "".join(f"\n\nmodel {digest[:8]}: {model}" for digest, model in self._by_digest.items())

    def install(self, name):
        model = self._source.model(self.rng, parse_graph_file(self.world.scenario.toml).schema)
        file = write_model_file(self.world.log, model.content)
        self._by_digest[file[0]] = model
        keys = ModelKeys(window_us=self.rng.randint(1, 10**6))  # so that the same file makes a new version

        def install(control):
            self.seen["model replaced"] += name in control.catalog.active_models
            yield from control.install_model(name, file, keys)

        self.world.coordinator.requests.append(install)

    def remove(self, name):
        def remove(control):
            with suppress(NotFound):
                yield from control.remove_model(name)
                self.seen["model removed"] += 1

        self.world.coordinator.requests.append(remove)

    def check_after_a_barrier(self, every_worker=False):
        oracle, self._expected = self.world.oracle(), {}
        for version in self.world.coordinator.control.catalog.active_models.values():
            model = self._by_digest[version.digest]
            graph = oracle.whole_graph(model.relations, model.features)
            self._expected[version] = graph.ids, model.outputs(graph)
            answering = [each for each in self.world.graph_replicas if self._check(each, version)]
            assert len(answering) == len(self.world.graph_replicas) or not every_worker
            for replica in answering:
                self._check_watchers(replica, version)
                self.seen[f"outputs checked at {replica.shards} graph shards"] += 1
            self.seen[f"{model.name} checked"] += bool(answering)

    def check_again(self, replica):
        """For as long as no update has come since the barrier, whatever has happened to the workers."""
        for version in self._expected:
            self.seen["outputs checked again"] += self._check(replica, version)

    def _check(self, replica, version):
        """False if it does not answer."""
        if not replica.running or version.id not in replica.runners.versions:
            return False
        (present_ids, expected), outputs = (
            self._expected[version],
            replica.runners.by_version[version.id].outputs,
        )
        assert outputs.keys() == expected.keys()
        for vertex, table in outputs.items():
            ids = self._ids(vertex)
            values, present = table.get(keys_for(ids))
            own = np.array([shard_of(key_of(each), replica.shards) == replica.shard for each in ids])
            assert not present[~own].any()
            try:
                own_ids = [each for each, is_own in zip(ids, own, strict=True) if is_own]
                assert_outputs(own_ids, values[own], present[own], present_ids[vertex], expected[vertex])
            except AssertionError as error:
                error.add_note(
                    f"{vertex} of model {version.digest[:8]}, on shard {replica.shard} of {replica.shards}"
                )
                raise
            self.seen["absent vertex checked"] += int((~present[:-1] & own[:-1]).sum())
        return True

    def _check_watchers(self, replica, version):
        for vertex, table in replica.runners.by_version[version.id].outputs.items():
            ids, watched = self._ids(vertex), replica.runners.watchers[table].caught_up()
            values, present = table.get(keys_for(ids))
            assert {each: row.tobytes() for each, row in watched.items()} == {
                each: row.tobytes() for each, row, is_in in zip(ids, values, present, strict=True) if is_in
            }

    def _ids(self, vertex):
        """Every ID, and then one that no update names."""
        ids = self.world.scenario.ids(vertex)
        return [*ids, "unknown" if isinstance(ids[0], str) else 12345]
