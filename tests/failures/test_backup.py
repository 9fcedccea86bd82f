"""The backup and restore procedures of docs/operations.md."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.failures.scene import Scene


def back_up(scene, backup):
    if scene.broker:
        scene.stop()
        scene.broker.stop()
        shutil.copytree(scene.broker.output.parent / "data", backup)
        scene.broker.start()
        scene.cluster.start()
    else:
        with closing(sqlite3.connect(scene.cluster.data_dir / "log.sqlite")) as sql:
            sql.execute("VACUUM INTO ?", (str(backup),))


def restore(scene, backup):
    scene.stop()
    shutil.rmtree(scene.cluster.data_dir)
    if scene.broker:
        scene.broker.kill()
        shutil.rmtree(scene.broker.output.parent / "data")
        backup.rename(scene.broker.output.parent / "data")
        scene.broker.start()
    else:
        scene.cluster.data_dir.mkdir()
        backup.rename(scene.cluster.data_dir / "log.sqlite")
    scene.cluster.start()


@pytest.mark.soak_on("kafka")
def test_a_restored_log_gives_the_graph_as_it_was(broker, tmp_path):
    with Scene(tmp_path, broker) as scene:
        stream = scene.stream
        stream.flow(30)
        stream.pause()  # with no barrier, so some of it may not have been sampled
        back_up(scene, tmp_path / "backup")
        backed_up = set(stream.edges)
        scene.check()
        stream.pause()
        restore(scene, tmp_path / "backup")
        stream.start_again_from(backed_up)
        scene.check()
        if not broker:
            with closing(sqlite3.connect(scene.cluster.data_dir / "log.sqlite")) as sql:
                assert sql.execute("PRAGMA journal_mode").fetchone() == ("wal",)
