"""Versions of models in the catalog and their files in the log, with a coordinator that is stepped by hand."""

from random import Random

import pytest

from coordinator.model_store import ModelStore
from helios import limits
from helios.cluster import changes, topics
from helios.cluster.graph_sets import Standing
from helios.cluster.model_files import read_model_file, whole_copy, write_model_file
from helios.cluster.presence import Heard, Heartbeat, Summary
from helios.cluster.setup import apply_graph_file
from helios.cluster.status import cluster_status
from helios.errors import Conflict, CorruptData
from helios.graph_file import ModelKeys, parse_graph_file
from helios.log.memory import MemoryLog
from helios.web.internal import encode_topology
from helios.wire.catalog import ModelVersion
from tests.graph_worker.rig import SAMPLE, Rig, graph_with

GRAPH = graph_with(sample=SAMPLE)
WHOLE = GRAPH + '[models.m]\npath = "m.onnx"\n'
ON_SAMPLES = ModelKeys(((None, "sample"),))


class Models(Rig):
    """The tests say what the workers hold. Nothing here looks inside a file."""

    def __init__(self, folder):
        super().__init__(folder, GRAPH)
        self.serving, self.graph = {}, {}
        self.control._servers.holdings = lambda: self.serving
        (folder / "m.onnx").write_bytes(b"of the file")

    def standings(self, history, clock_us=None):
        return self.graph

    def begin(self, content, keys=ON_SAMPLES, name="m"):
        task = self.control.install_model(name, write_model_file(self.log, content), keys)
        next(task, None)
        return task, self.control.catalog.newest_models[name].id

    def install(self, content, keys=ON_SAMPLES, name="m"):
        task, id = self.begin(content, keys, name)
        self.serving = self.graph = {"w": holding(*range(id + 1))}
        self.run(task)

    def restart(self, graph, **options):
        apply_graph_file(self.log, parse_graph_file(graph, self.folder), 1, True, True, **options)
        return self.control.refresh()

    def content(self, name="m"):
        return read_model_file(self.log, self.control.catalog.newest_models[name])


def holding(*ids, refused=None):
    return Standing(0, 1, True, list(ids), refused=refused or {})


@pytest.fixture
def rig(tmp_path):
    rig = Models(tmp_path)
    rig.settle()
    return rig


def test_the_old_version_answers_until_every_serving_worker_holds_the_new(rig):
    rig.install(b"old")
    old = rig.control.catalog.model("m")
    task, id = rig.begin(b"new")
    rig.serving = {"a": holding(old.id, id), "b": holding(old.id)}
    assert "the serving worker b is loading it" in rig.waits_for(task)
    assert rig.control.catalog.model("m") == old
    rig.serving["b"] = holding(old.id, id)
    rig.run(task)
    assert [version.id for version in rig.control.catalog.model_versions] == [id]


@pytest.mark.parametrize("keys", [ON_SAMPLES, ModelKeys()])
def test_a_workers_refusal_fails_the_install_and_keeps_the_old_version(rig, keys):
    rig.install(b"old")
    old = rig.control.catalog.model("m")
    task, id = rig.begin(b"new", keys)
    rig.serving = rig.graph = {"a": holding(old.id, id), "b": holding(old.id, refused={id: "no onnxruntime"})}
    with pytest.raises(Conflict, match="the worker b cannot run it: no onnxruntime"):
        rig.run(task)
    assert rig.control.catalog.model_versions == (old,)


def test_a_failed_model_shows_in_status_and_can_be_installed_again(rig):
    rig.install(b"file")
    old = rig.control.catalog.model("m")
    beat = Heartbeat(role="serving", id="w", url="", pid=0, refused={old.id: "its file is damaged"})
    status = cluster_status(rig.control.catalog, [Heard(beat, 0)], Summary(), 0)
    assert status["models"] == {"m": "failed"}
    assert "w cannot run the model 'm': its file is damaged" in status["problems"]
    rig.serving = {"w": Standing.of(beat)}
    rig.install(b"file")
    assert rig.control.catalog.model("m").id > old.id


def test_a_failed_model_of_the_whole_graph_can_be_replaced(rig):
    rig.install(b"old", ModelKeys())
    old = rig.control.catalog.model("m")
    task, id = rig.begin(b"new", ModelKeys())
    rig.graph = {"w": holding(id, refused={old.id: "its file is damaged"})}
    rig.run(task)
    assert rig.control.catalog.model("m").id == id


def test_only_a_catalog_with_versions_has_the_new_format(rig):
    assert rig.restart(WHOLE + 'query = "sample"').format_version == 1
    rig.install(b"file")
    catalog = rig.control.catalog
    assert [encode_topology(catalog, [], known)[3] for known in ([], ["models"])] == [1, 4]


@pytest.mark.parametrize("graph", [WHOLE, WHOLE + 'query = "sample"'])
def test_a_live_change_stands_until_the_graph_files_model_changes(rig, graph):
    def is_the_files():
        catalog = rig.restart(graph)
        return "m" in catalog.models or any(version.from_file for version in catalog.model_versions)

    assert is_the_files()
    rig.install(b"live")
    assert not is_the_files() and rig.content() == b"live" and rig.control.catalog.overrides_file("m")
    (rig.folder / "m.onnx").write_bytes(b"retrained")
    assert is_the_files()
    assert [rig.content() for _ in rig.control.catalog.model_versions] == [b"retrained"] * (graph == WHOLE)
    rig.run(rig.control.remove_model("m"))
    assert not is_the_files() and rig.control.catalog.overrides_file("m")
    rig.restart(GRAPH)
    assert is_the_files()
    assert not rig.restart(GRAPH).model_names


@pytest.mark.parametrize("live_change", ["install", "remove"])
def test_a_url_takes_effect_over_a_live_change_and_allows_none(rig, live_change):
    built_in = WHOLE + 'query = "sample"\n'
    outside = built_in + 'url = "http://me:sesame@127.0.0.1:1/v2/models/m"'
    change = {
        "install": lambda: rig.install(b"live"),
        "remove": lambda: rig.run(rig.control.remove_model("m")),
    }
    rig.restart(built_in)
    change[live_change]()
    catalog = rig.restart(outside)
    assert not catalog.overrides_file("m") and not catalog.model_versions and "sesame" not in repr(catalog)
    with pytest.raises(Conflict, match="gives it a url"):
        change[live_change]()
    assert rig.restart(outside) == catalog
    rig.restart(built_in)
    change[live_change]()
    assert rig.restart(built_in).overrides_file("m")


def test_a_restart_writes_nothing_again_and_keeps_installed_models(rig):
    rig.install(b"live", name="other")
    catalog, end = rig.restart(WHOLE), rig.log.ends([topics.MODELS])
    assert rig.restart(WHOLE) == catalog
    assert rig.restart(WHOLE + 'window = "1s"').newest_models["m"].window_us == 10**6
    assert rig.log.ends([topics.MODELS]) == end
    assert rig.restart(GRAPH).model_names == ["other"]


def test_what_a_model_needs_cannot_be_taken_away(rig):
    rig.install(b"file")
    with pytest.raises(Conflict, match="cannot be changed: the model 'm'"):
        changes.with_query(rig.control.catalog, "sample", SAMPLE.replace("3", "4"))
    for graph, words in [(graph_with(), "removed"), (GRAPH.replace("sample(3)", "sample(4)"), "changed")]:
        with pytest.raises(Conflict, match=f"cannot be {words}: the installed model 'm'"):
            rig.restart(graph)
    retained = GRAPH.replace("[graph]", '[graph]\nhistory_retention = "1d"')
    rig.install(b"file", ModelKeys())
    with pytest.raises(Conflict, match="'m' cannot be used with `history_retention`"):
        rig.restart(retained)
    rig.run(rig.control.remove_model("m"))
    rig.restart(retained)
    with pytest.raises(Conflict, match="'m' cannot be used with `history_retention`"):
        rig.begin(b"file", ModelKeys())


def test_the_number_of_models_is_bounded(rig):
    for number in range(limits.MAX_MODELS):
        rig.begin(b"file", name=f"m{number}")
    rig.begin(b"replaced", name="m0")
    with pytest.raises(Conflict, match="up to 64 installed models"):
        rig.begin(b"file")


def test_a_file_is_read_past_strays_and_never_in_part():
    log, content = MemoryLog(None, lambda: 1), Random(0).randbytes(2 * topics.MESSAGE_BYTES + 5)
    topics.create_topics(log, 1)
    version = ModelVersion(1, "m", *write_model_file(log, content))
    assert read_model_file(log, version) == content
    log.trim(topics.MODELS, 1)
    with pytest.raises(CorruptData, match="damaged or missing in the log"):
        read_model_file(log, version)
    assert whole_copy(log, [version], version.digest) is None
    log.append([(topics.MODELS, b"a stray record")])
    write_model_file(log, b"another file")
    write_model_file(log, content)
    assert read_model_file(log, version) == content


def start_of(rig):
    return rig.log.starts([topics.MODELS])[topics.MODELS]


def test_files_are_trimmed_a_while_after_nothing_needs_them(rig):
    store = ModelStore(rig.log, lambda: rig.control.catalog)
    with store.keeping(rig.control.catalog):
        write_model_file(rig.log, b"an upload that fails in the end")
        for now_s in (0, 100):
            store.trim(now_s)
        assert start_of(rig) == 0
    rig.install(b"old")
    old = rig.control.catalog.model("m")
    store.trim(200)
    rig.install(b"new")
    store.trim(300)
    assert start_of(rig) == old.offsets[0] == 1 and read_model_file(rig.log, old) == b"old"
    store.trim(400)
    assert start_of(rig) == 2 and rig.content() == b"new"


def test_a_model_that_stays_does_not_keep_later_files_from_being_trimmed(rig):
    store = ModelStore(rig.log, lambda: rig.control.catalog)
    rig.install(b"stays", name="old")
    first = rig.control.catalog.model("old")
    for number in range(200):
        rig.begin(b"retrained %d" % number)
        store.trim(10 * number)
        if file := store.moved_file():
            rig.run(rig.control.move_model_file(file))
    assert rig.log.ends([topics.MODELS])[topics.MODELS] - start_of(rig) < 80
    assert rig.control.catalog.model("old").id == first.id
    assert read_model_file(rig.log, first) == rig.content("old") == b"stays"
