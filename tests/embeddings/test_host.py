"""The threads of graph shards' models, as a shard restarts."""

import time
from contextlib import ExitStack
from random import Random

import pytest
from msgspec.structs import replace

from graph_worker.embeddings.host import Embeddings
from graph_worker.embeddings.runner import Runner
from helios.models.whole_graph import WholeGraphModel
from helios.wire.catalog import ModelVersion
from tests.embeddings.test_runners import Shards

HOURLY = ModelVersion(1, "m", "", 0, (0, 0), window_us=3600 * 10**6, active=True)


class Hosts:
    def __init__(self, folder, ending):
        self.rig, self.ending, self.hosts = Shards(Random(1), folder, 0), ending, {}
        self.catalog = replace(self.rig.catalog, model_versions=(HOURLY,))

    def write(self):
        self.rig.send(self.rig.scenario.records(50))

    def restart(self, shard, shards=2):
        rig, folder = self.rig, self.rig.folder / str(shard)

        def start(version):
            return Runner(
                *(rig.log, self.catalog, version, WholeGraphModel(rig.model.content), folder, shard, shards),
                now_us=rig.now_us,
                ask=lambda other, question: self.hosts[other].reply(version.id, question),
            )

        if shard in self.hosts:
            self.hosts[shard].stop(saves=True)
        self.hosts[shard] = Embeddings(start, lambda: self.catalog, folder)
        self.ending.callback(self.hosts[shard].stop, saves=False)

    def until(self, is_done):
        deadline = time.monotonic() + 120
        while not is_done():
            assert time.monotonic() < deadline
            for host in self.hosts.values():
                host.follow()
            time.sleep(0.01)

    def until_ready(self):
        self.until(lambda: all(host.versions for host in self.hosts.values()))


@pytest.fixture
def hosts(tmp_path):
    with ExitStack() as ending:
        yield Hosts(tmp_path, ending)


def test_a_new_version_starts_from_the_snapshot_of_one_that_went_while_the_worker_was_down(hosts):
    hosts.write()
    hosts.restart(0, shards=1)
    hosts.until_ready()
    hosts.restart(0, shards=1)
    hosts.catalog = replace(hosts.catalog, model_versions=(replace(HOURLY, id=2),))
    hosts.until_ready()
    assert hosts.hosts[0].numbers["embedding_updates_total"] == 0
    hosts.until(lambda: not list(hosts.rig.folder.glob("0/*-1")))


def test_a_shard_that_restarts_does_not_wait_out_the_windows_of_the_others(hosts):
    hosts.write()
    hosts.restart(0)
    hosts.restart(1)
    hosts.until_ready()
    hosts.write()
    hosts.restart(0)
    hosts.until_ready()
