import errno
import os
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

import helios
from helios.errors import NewerFormat
from helios.store import saved
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import IDS, random_records, write
from tests.store.fleet import Fleet
from tests.store.test_streams import MIXED


def answers(graph):
    return graph.sample("near", IDS["User"]).to_dict(), graph.walks("trail", IDS["User"], as_of=20).to_dict()


@pytest.fixture
def graph(tmp_path):
    graph = graph_of(tmp_path, MIXED)
    write(graph, random_records(0, 200))
    graph.save(tmp_path / "saved")
    return graph


def test_an_opened_graph_changes_its_file_only_when_it_is_saved(graph, tmp_path):
    folder, before = tmp_path / "saved", answers(graph)
    opened, other, data = (
        helios.Graph.open(folder),
        helios.Graph.open(folder),
        (folder / saved.FILE_NAME).read_bytes(),
    )
    for writer in (graph, opened):
        write(writer, random_records(1, 400))
    assert answers(opened) == answers(graph) != before
    assert (folder / saved.FILE_NAME).read_bytes() == data
    opened.save(folder)
    assert answers(helios.Graph.open(folder)) == answers(opened) == answers(graph)
    assert answers(other) == before
    assert os.listdir(folder) == [saved.FILE_NAME]


def test_damage_is_refused_or_does_not_matter(graph, tmp_path):
    path, expected, refused = tmp_path / "saved" / saved.FILE_NAME, answers(graph), 0
    data = np.frombuffer(path.read_bytes(), np.uint8)
    places = np.random.default_rng(0).choice(np.flatnonzero(data), 60)
    for place in [*places, *range(len(data) - 20, len(data)), *np.flatnonzero(data == 0)[::400_000]]:
        with path.open("r+b") as file:
            os.pwrite(file.fileno(), bytes([data[place] ^ 4]), place)
            try:
                assert answers(helios.Graph.open(path.parent)) == expected
            except (helios.InvalidInput, NewerFormat) as error:
                assert str(path) in str(error)
                refused += 1
            os.pwrite(file.fileno(), bytes([data[place]]), place)
    assert refused >= 80


@pytest.mark.parametrize("kept", [0, 10, 100_000, -1])
def test_a_file_that_is_cut_short_is_refused(graph, tmp_path, kept):
    path = tmp_path / "saved" / saved.FILE_NAME
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(helios.InvalidInput, match="is not a saved graph, or is cut short"):
        helios.Graph.open(path.parent)


def test_a_newer_format_is_refused(graph, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saved, "FORMAT_VERSION", 2)
        graph.save(tmp_path / "saved")
    with pytest.raises(helios.HeliosError, match="has format version 2, and this release reads up to 1"):
        helios.Graph.open(tmp_path / "saved")


def test_a_save_that_fails_leaves_the_earlier_one(graph, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = answers(graph)
    write(graph, random_records(1, 100))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(helios.InvalidInput, match=r"cannot save the graph in .*saved: No space left"):
        graph.save(tmp_path / "saved")
    assert answers(helios.Graph.open(tmp_path / "saved")) == before
    assert os.listdir(tmp_path / "saved") == [saved.FILE_NAME]


def test_saves_to_one_folder_take_turns(graph, tmp_path, monkeypatch):
    folder, write_store, rivals = tmp_path / "saved", saved.write, []
    other = helios.Graph.open(folder)
    write(other, random_records(1, 100))

    def interrupted(*arguments):
        monkeypatch.setattr(saved, "write", write_store)
        rivals.append(pool.submit(other.save, folder))
        wait(rivals, timeout=0.3)
        write_store(*arguments)

    monkeypatch.setattr(saved, "write", interrupted)
    with ThreadPoolExecutor(1) as pool:
        graph.save(folder)
        rivals[0].result()
    assert answers(helios.Graph.open(folder)) == answers(other)
    assert os.listdir(folder) == [saved.FILE_NAME]


def test_what_is_not_a_saved_graph_is_named(tmp_path):
    with pytest.raises(helios.NotFound, match="holds no saved graph"):
        helios.Graph.open(tmp_path)
    saved.save(Fleet(MIXED).stores[0], tmp_path)
    with pytest.raises(helios.InvalidInput, match="a graph worker's snapshot"):
        helios.Graph.open(tmp_path)
    with pytest.raises(helios.InvalidInput, match="folder must be a path, not None"):
        helios.Graph.open(None)


def test_an_opened_graph_that_outgrows_its_file_closes_its_holes(graph, tmp_path):
    opened, clicks = helios.Graph.open(tmp_path / "saved"), np.arange(1000)
    for each in (graph, opened):
        for time in range(30):
            each.add_edges("Click", [f"u{n % 50}" for n in clicks], clicks, time=time)
            each._store.settle()
    assert opened._store.nbytes < 1.5 * graph._store.nbytes
