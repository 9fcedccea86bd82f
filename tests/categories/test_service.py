"""Categories in every answer of a service. Its roles run apart, so that a list can grow under running workers."""

import json
from contextlib import ExitStack, closing, suppress

import pytest

import helios
from helios.errors import Unavailable
from helios.keys import shard_of
from helios.limits import SMALL_REQUEST_BYTES
from helios.web.budget import SMALL_BYTES
from tests.categories.people import (
    HUB,
    JOBS,
    MORE_JOBS,
    MORE_WAYS,
    PEOPLE,
    WAYS,
    Numbers,
    assert_numbered,
    expected_outputs,
    fill,
    graph_text,
    person_numbers,
)
from tests.cluster import START_S, RoleProcess, eventually
from tests.offline.graphs import graph_of
from tests.upgrades.releases import RELEASES, Release
from tests.web.shop import call, ok, sample

WORKERS = {
    "sampler": ["helios-sampling-worker"],
    "serving-0": ["helios-serving-worker", "--shard", 0, "--readers", 1],
    "serving-1": ["helios-serving-worker", "--shard", 1, "--readers", 1],
    "graph-0": ["helios-graph-worker", "--shard", 0, "--graph-shards", 2],
    "graph-1": ["helios-graph-worker", "--shard", 1, "--graph-shards", 2],
}
SOME = list(range(1, 90))


def keepers_sample(front, seeds):
    """A reader leaves a long request to the keeper."""
    body = json.dumps({"seeds": seeds}).encode().ljust(SMALL_REQUEST_BYTES + 1)
    return ok(call(front.url, "POST", "/v1/queries/pays/sample", body))


class Service:
    def __init__(self, folder, exits):
        self.folder, self._exits = folder, exits
        self._start_coordinator(JOBS, WAYS)
        workers = {name: self._start(name, *arguments) for name, arguments in WORKERS.items()}
        assert all(worker.url for worker in workers.values())
        self.fronts = [workers["serving-0"], workers["serving-1"]]
        self.url = self.fronts[0].url
        self.client = exits.enter_context(helios.Client(self.url))
        self._wait()

    def grow_lists(self):
        self._coordinator.stop()
        self._start_coordinator(MORE_JOBS, MORE_WAYS)
        self._wait()

    def install(self, name, model):
        (path := self.folder / f"{name}.onnx").write_bytes(model.content)
        self.client.install_model(name, path)

    def outputs(self, name):
        return self.client.embeddings(name, list(range(PEOPLE))).values.tolist()

    def assert_answers_are_numbered(self):
        for front in self.fronts:
            for shards in ({0}, {1}, {0, 1}):
                seeds = [id for id in SOME if shard_of(id, 2) in shards]
                assert_numbered(sample(front, "pays", seeds), *self.lists)
                assert_numbered(keepers_sample(front, seeds), *self.lists)
            assert_numbered(sample(front, "near", SOME), *self.lists)
        for query in ("pays", "near"):
            assert_numbered(self.client.sample(query, [HUB, *SOME]).to_dict(), *self.lists)

    def _start_coordinator(self, jobs, ways):
        (self.folder / "graph.toml").write_text(graph_text(jobs, ways))
        self._coordinator, self.lists = (
            self._start("control", "helios-coordinator", "--shards", 2),
            (jobs, ways),
        )
        assert self._coordinator.url

    def _start(self, name, role, *flags):
        arguments = [
            role,
            self.folder / "graph.toml",
            "--data-dir",
            self.folder / "data",
            "--port",
            0,
            *flags,
        ]
        return self._exits.enter_context(closing(RoleProcess(arguments, self.folder / f"{name}.log")))

    def _wait(self):
        def is_ready():
            with suppress(Unavailable):
                return self.client.status()["ready"]

        eventually(is_ready, START_S)
        self.client.barrier()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with ExitStack() as exits:
        service = Service(tmp_path_factory.mktemp("people"), exits)
        fill(service.client)
        service.client.barrier()
        yield service


def test_readers_keepers_and_graph_workers_answer_with_numbers(service):
    service.assert_answers_are_numbered()


@pytest.mark.parametrize("options", ["disjoint=true", "disjoint=true&ids=string"])
def test_an_answer_that_goes_in_pieces_has_numbers(service, options):
    seeds, accept = [HUB] * 10, {"Accept": "application/msgpack"}
    packed = call(service.url, "POST", f"/v1/queries/pays/sample?{options}", {"seeds": seeds}, accept).data
    assert len(packed) > SMALL_BYTES
    assert_numbered(helios.sample.from_msgpack(packed).to_dict(), *service.lists)
    assert_numbered(sample(service, "pays", seeds, options), *service.lists)


OLD_CLIENT = """
client = helios.Client(sys.argv[1])
client.set_vertices("Person", [1], time=1, features={"age": [1]})
print(client.sample("pays", [1, 2]).vertices["Person"].features["job"].tolist())
client.set_vertices("Person", [1], features={"job": [1]})
"""


@pytest.mark.parametrize("commit", RELEASES)
def test_an_earlier_release_gets_numbers_and_cannot_send_one(service, commit, request):
    service.client.install_query("wires", "g.V('Person').outV('Pays').has('way', eq('wire')).sample(1)")
    release = Release(commit, request.config.cache.mkdir(f"release-{commit}"))
    done = release.python(OLD_CLIENT, service.url)
    assert done.stdout == "[2, 3, 4, 5]\n", done.stderr
    assert "unknown feature of Person: 'job'" in done.stderr


def test_a_list_that_grows_numbers_old_records_except_for_a_model_from_before(service):
    service.install("before", Numbers(JOBS))
    service.client.barrier()
    assert service.outputs("before") == expected_outputs(JOBS) != expected_outputs(MORE_JOBS)
    service.grow_lists()
    service.assert_answers_are_numbered()
    service.install("after", Numbers(MORE_JOBS))
    service.install("late", Numbers(JOBS))
    service.client.set_vertices("Person", [5], time=2, features={"job": ["smith"]})  # so its x is read again
    service.client.barrier()
    assert service.outputs("before") == service.outputs("late") == expected_outputs(JOBS)
    assert service.outputs("after") == expected_outputs(MORE_JOBS)


@pytest.mark.soak
def test_a_model_of_samples_is_given_numbers(service, tmp_path):
    torch = pytest.importorskip("torch")
    from helios.pyg import Loader, export_onnx

    class Echo(torch.nn.Module):
        def forward(self, data):
            return data.x[data.seed_index]

    fill(graph := graph_of(tmp_path, graph_text(*service.lists)))
    loader = Loader(graph, "pays", SOME, features={"Person": ["job", "device"]})
    export_onnx(Echo(), loader, tmp_path / "echo.onnx")
    service.client.install_model("echo", tmp_path / "echo.onnx", query="pays")
    numbers = [person_numbers(id, service.lists[0]) for id in SOME]
    predicted = service.client.predict("echo", SOME).outputs["output"]
    assert predicted.tolist() == [[each["job"], each["device"]] for each in numbers]
