import inspect
import os
import pkgutil
import pty
import subprocess
import sys
from importlib import import_module

import pytest
import urllib3

import helios.kernels
from helios.cluster import changes
from helios.graph_file import parse_graph_file
from helios.kernels import warm_up
from helios.kernels.pipeline import KernelPipeline
from helios.process.compiling import jobs
from helios.process.compiling.launch import load_kernels
from helios.wire.catalog import Catalog
from tests.cluster import Cluster, clean_environment, command, eventually

TYPES = """
[graph]
name = "cold"
partitions = 2
clock = "event"
[vertices]
U = { id = "string", ttl = "100s", features = { x = "float32" } }
[edges]
Event = { from = "U", to = "U", features = { emb = "float32[300]" } }
State = { from = "U", to = "U", kind = "state", ttl = "100s", features = { emb = "float32[300]" } }
[queries]
"""
EVENTS = TYPES + """q = "g.V('U').outV('Event').sample(9)"\n"""
BOTH = TYPES + """q = "g.V('U').outV('State').sample(9).outV('Event').sample(9).by('TopK')"\n"""


def new_catalog(graph, shards=1):
    file = parse_graph_file(graph)
    return changes.with_graph_file(Catalog("", 1, file.schema, shards), file, None, False)


def test_a_new_graph_waits_only_for_what_its_queries_use():
    assert jobs.before_ready(new_catalog(BOTH)) - jobs.before_ready(new_catalog(EVENTS)) == {"trees"}
    assert jobs.before_ready(new_catalog(BOTH, 2)) - jobs.before_ready(new_catalog(BOTH)) == {"gathering"}


def test_a_graph_with_data_waits_for_all_that_it_could_use():
    catalog = changes.activating(new_catalog(EVENTS), {1: (0,)})
    assert jobs.before_ready(catalog) == set(jobs.WEIGHTS) - jobs.FOR_GRAPH_WORKERS


def test_a_graph_whose_edges_never_leave_waits_for_the_trees_only_if_it_has_a_window():
    plain = EVENTS.replace('kind = "state", ', "").replace('ttl = "100s", ', "")
    new, windowed = new_catalog(plain), new_catalog(plain.replace(".sample", ".last('1h').sample"))
    assert jobs.before_ready(windowed) - jobs.before_ready(new) == {"trees", "expiry"}
    assert jobs.for_sampling() - jobs.before_ready(changes.activating(new, {1: (0,)})) == {
        "trees",
        "tree_reads",
    }
    assert jobs.for_sampling() <= jobs.before_ready(changes.activating(windowed, {1: (0,)}))


def test_a_graph_worker_compiles_only_for_the_kinds_of_query_that_are_installed():
    def needed(steps, graph_shards=1):
        catalog = new_catalog(TYPES + f"""q = "g.V('U').outV('Event').{steps}"\n""")
        return jobs.for_traversals([catalog.newest["q"].plan], graph_shards) - {jobs.COMMON}

    assert needed("sample(3)", 2) == set()
    assert needed("walks(3)") == {"walks"}
    assert needed("ppr(3)", 2) == {"pagerank"}
    assert needed("walks(3)", 2) == {"walks", "sharded_walks"}


def test_every_kernel_of_the_service_is_in_a_job():
    functions = {name for name, each in vars(warm_up).items() if inspect.isfunction(each)}
    assert functions == set(jobs.WEIGHTS) - jobs.FOR_GRAPH_WORKERS
    load_kernels(set(jobs.WEIGHTS))
    left_out = {
        name
        for module in pkgutil.walk_packages(helios.kernels.__path__, "helios.kernels.")
        for name, each in vars(import_module(module.name)).items()
        if getattr(getattr(each, "_compiler", None), "pipeline_class", None) is KernelPipeline
        and not (each.overloads and (name in vars(warm_up) or module.name.count(".") > 2))
        and each.py_func.__module__ == module.name
    }
    assert left_out <= {"fill_ranks", "best_rows", "number_vertices"}  # which only `helios.Graph` calls


def _use_every_feature(client, url, start):
    users = [f"u{number}" for number in range(10)]
    sources, destinations = [a for a in users for _ in users], users * len(users)
    for time, features in ((start, None), (start + 1, {"emb": [[1] * 300, None] * 50})):
        for edge in ("Event", "State"):
            client.add_edges(edge, sources, destinations, time=time, features=features)
        client.set_vertices("U", users, features={"x": [time] * 10}, time=time)
        client.barrier()
    client.add_edges("Event", ["u1"], ["u2"], time=start + 2)
    client.delete_edges("State", users, users, time=start + 2)
    client.barrier()
    assert len(client.sample("q", users).hops[0].weight) == 90
    body = {"seeds": users * 3, "disjoint": True}
    assert len(urllib3.request("POST", f"{url}/v1/queries/q/sample", json=body).data) > 1 << 20
    client.add_edges("State", ["u1"], ["u2"], time=start + 500)
    client.barrier()
    assert len(client.sample("q", users).hops[0].weight) == 1


def _compilers(kernels):
    found = subprocess.run(["ps", "axeww", "-o", "args"], capture_output=True, text=True).stdout.splitlines()
    return [line for line in found if "compiling.compiler" in line and str(kernels) in line]


def test_a_first_start_compiles_each_kernel_once_and_says_so_and_later_starts_do_neither(tmp_path):
    kernels = tmp_path / "kernels"
    cluster = Cluster(tmp_path, BOTH, "--samplers", 2, env={"NUMBA_CACHE_DIR": str(kernels)})

    def compiled():
        return {path: path.stat().st_mtime_ns for path in kernels.rglob("*.kernel")}

    arguments = [*command(), "serve", *cluster.storage_flags, "--port", "0"]
    with subprocess.Popen(arguments, env=clean_environment(**cluster.env)) as interrupted:
        try:
            eventually(lambda: len(_compilers(kernels)) > 1)
        finally:
            interrupted.kill()
    eventually(lambda: not _compilers(kernels))
    assert len(list(kernels.rglob("*.done"))) < 3, "the compiler outlived `helios serve`"

    with cluster:
        assert cluster.output.count("compiling kernels, which is done once: 100%") == 1
        eventually(lambda: not _compilers(kernels))
        before = compiled()
        names = {(path.parent, path.name.split(".")[0]) for path in before}
        assert len(before) == len(names) > 20, "a kernel was compiled for two signatures"
        _use_every_feature(cluster.client, cluster.url, 0)
        cluster.stop()
        cluster.start("--shards", 2)
        cluster.cli("reshard", 2)
        _use_every_feature(cluster.client, cluster.url, 1000)
        assert "compil" not in cluster.output and not _compilers(kernels)
    assert compiled() == before


def test_a_compiler_whose_parent_ended_while_it_was_starting_compiles_nothing(tmp_path):
    program = """
from helios.process.compiling.launch import _start
_start({"common"}, set(), "text", open("/dev/null"))
"""
    # The compiler inherits the pipe, so this returns only when it too has ended.
    ended = subprocess.run(
        [sys.executable, "-c", program],
        env=clean_environment(NUMBA_CACHE_DIR=str(tmp_path)),
        capture_output=True,
        check=True,
    )
    assert ended.stderr == b"" and not list(tmp_path.rglob("*.kernel"))


def test_beside_another_services_compiler_a_worker_leaves_only_the_jobs_that_can_wait(tmp_path):
    program = """
from helios.process.compiling.launch import _locked, jobs, load_kernels
with _locked("background", 0):
    load_kernels({"texts", "expiry"}, can_wait={"expiry"})
assert jobs.not_done({"texts", "expiry"}) == {"expiry"}
"""
    subprocess.run(
        [sys.executable, "-c", program], env=clean_environment(NUMBA_CACHE_DIR=str(tmp_path)), check=True
    )


def test_jobs_done_for_one_processor_are_not_done_for_another(tmp_path):
    program = "from helios.process.compiling.jobs import *; print(*not_done({'texts'})); mark_done('texts')"

    def missing(**more):
        environment = clean_environment(NUMBA_CACHE_DIR=str(tmp_path), **more)
        return subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).split()

    assert [missing(), missing(), missing(NUMBA_CPU_NAME="generic")] == [["texts"], [], ["texts"]]


@pytest.mark.parametrize(
    ("log_format", "wanted"), [("text", b"[######..................]  25%\r"), ("json", b'25%"')]
)
def test_a_terminal_gets_a_bar_unless_the_logs_are_json(log_format, wanted):
    ours, terminal = pty.openpty()
    program = f"""
from helios.process.compiling.compiler import *
configure_logs("compiler", {log_format!r}, logging.INFO)
with closing(Progress(4, {log_format!r})) as progress:
    progress.show(1)
    progress.show(2)
"""
    subprocess.run([sys.executable, "-c", program], stderr=terminal, check=True)
    shown = os.read(ours, 4096)
    os.close(ours), os.close(terminal)
    assert wanted in shown and shown.endswith(b"\n")
