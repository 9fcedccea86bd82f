"""Queries come and go under a stream. `check` counts the cache's rows, so it also sees any that are not freed."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import helios
from tests.cluster import eventually, run_cli
from tests.failures import faults
from tests.failures.scene import Scene, http
from tests.failures.stream import GRAPH

pytestmark = pytest.mark.soak_on("sqlite")  # other folders install queries there

# No query reads a message from its recipient's end.
OUTWARD = GRAPH.replace("inV", "outV").replace(
    "[queries]", '[edges.Blocks]\nfrom = "Student"\nto = "Student"\npartition = "source"\n\n[queries]'
)


@pytest.fixture(scope="module")
def shared_scene(broker, tmp_path_factory):
    with Scene(tmp_path_factory.mktemp("scene"), broker, OUTWARD) as scene:
        scene.stream.flow(20)
        yield scene


def test_a_query_in_a_new_direction_sees_all_history_while_the_others_answer(scene):
    with scene.no_request_fails():
        scene.install("inbox", "g.V('Student').inV('Message').sample(1000).by('TopK')")
    scene.check()


def test_the_command_line_installs_replaces_and_removes_a_query(scene):
    for strategy in ("by('EdgeWeight')", "by('TimeDecay', '1d')"):
        text = f"g.V('Student').outV('Message').sample(4).{strategy}.outV('Message').sample(2)"
        done = scene.cluster.cli("query", "install", "weighted", text)
        assert done.returncode == 0, done.stderr
        scene.queries["weighted"] = text
        scene.check()
    with scene.no_request_fails():
        assert scene.cluster.cli("query", "remove", "weighted").returncode == 0
    del scene.queries["weighted"]
    scene.check()
    with pytest.raises(helios.errors.NotFound):
        scene.client.sample("weighted", [1])


def test_a_direction_that_a_hand_set_partition_forbids_is_refused(scene):
    with pytest.raises(helios.errors.InvalidInput, match='the graph file sets partition = "source"'):
        scene.client.install_query("blocked_by", "g.V('Student').inV('Blocks').sample(3)")
    assert "blocked_by" not in scene.client.status()["queries"]


def test_a_half_built_query_never_answers_and_is_finished_after_every_worker_is_killed(scene):
    text = "g.V('Student').inV('Message').sample(4).by('Random').outV('Message').sample(2).by('TopK')"
    with ThreadPoolExecutor() as threads:
        with faults.frozen(scene, scene.worker("sampling-1")["pid"]):  # so its partitions build nothing
            installing = threads.submit(scene.install, "late", text)
            url = f"{scene.cluster.url}/v1/queries/late/sample?seed=1"
            reply = eventually(lambda: (reply := http("GET", url)).status != 404 and reply)
            assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
            assert "still being built" in reply.json()["detail"]
            faults.kill_every_worker(scene)
        installing.result()
    scene.check()


def test_an_edited_graph_file_changes_its_own_queries_and_keeps_those_installed_by_route(scene):
    scene.install("by_route", "g.V('Student').outV('Message').sample(2)")
    added = "g.V('Student').inV('Message').sample(6).by('TopK')"
    scene.cluster.write_graph(f'{OUTWARD}added = "{added}"\n')
    scene.restart(signal.SIGKILL)
    scene.queries["added"] = added
    scene.check()

    scene.stop()
    changed = scene.queries["contacts"].replace("sample(3)", "sample(4)")
    scene.cluster.write_graph(OUTWARD.replace(scene.queries["contacts"], changed))
    refused = run_cli("serve", *scene.cluster.storage_flags, "--port", 0)
    scene.cluster.start(*scene.cluster.flags, "--replace-queries")
    assert refused.returncode == 1
    assert "--replace-queries" in refused.stderr
    del scene.queries["added"]
    scene.queries["contacts"] = changed
    scene.check()
