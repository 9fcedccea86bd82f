"""The commands, one after another, as a new user would run them."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster import Cluster, clean_environment, run_cli
from tests.web.shop import call, neighbors, ok, sample

DOCS = Path(__file__).parents[2] / "docs"
SHOP = re.search(r"```toml\n(.*?)```", (DOCS / "graph-file.md").read_text(), re.S)[1]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("shop"), SHOP) as cluster:
        yield cluster


def output(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def mistake(result):
    assert (result.returncode, result.stdout) == (1, ""), result
    complaint = re.sub(r"\A(.* rows sent; .*\n)*", "", result.stderr)  # a slow load first says how far it is
    assert complaint.startswith("error: ") and "Traceback" not in complaint, result.stderr
    return result.stderr


@pytest.mark.parametrize("page", ["cli.md", "queries.md"])
def test_the_documented_commands_print_what_the_docs_show(shop, page):
    environment = clean_environment(HELIOS_URL=shop.url)
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    steps = re.findall(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", (DOCS / page).read_text(), re.M)
    assert steps
    for line, shown in steps:
        result = subprocess.run(
            line, shell=True, env=environment, capture_output=True, text=True, timeout=120
        )
        printed = result.stderr if shown.startswith("error") else output(result)
        assert re.sub(r"in [\d.]+ s", "", printed) == re.sub(r"in [\d.]+ s", "", shown)


def test_a_bad_row_stops_a_load_unless_it_is_skipped(shop, tmp_path):
    (tmp_path / "clicks.csv").write_text("src,dst,time\nloader,-1,10\nloader,seven,20\nloader,3,30\n")
    load = ["load", "clicks.csv", "--edge", "Click"]
    assert re.search("clicks.csv line 3.*'seven'", mistake(shop.cli(*load, cwd=tmp_path)))
    assert "Loaded 2 rows and refused 1" in output(shop.cli(*load, "--skip-bad-rows", cwd=tmp_path))
    [refused] = tmp_path.glob("*.refused.csv")
    assert "seven" in refused.read_text()
    answer = json.loads(output(shop.cli("sample", "recommend", "loader", "--json")))
    assert answer == sample(shop, "recommend", ["loader"]) and sorted(neighbors(answer)) == [-1, 3]


def test_queries_are_installed_listed_and_removed(shop):
    shop.client.add_edges("Click", ["clears\x1b[2J"], [-70], time=0)
    text = "g.V('Item').inV('Click').sample(2)"
    assert "destination" in output(shop.cli("query", "install", "buyers", text))
    assert re.search(rf"^buyers +ready +{re.escape(text)}$", output(shop.cli("query", "list")), re.M)
    explained = json.loads(output(shop.cli("query", "explain", "buyers", "--json")))
    assert explained == ok(call(shop.url, "GET", "/v1/queries/buyers"))
    tree = output(shop.cli("sample", "buyers", -70))
    assert tree.startswith("Item -70\n└─ Click ← User 'clears\\x1b[2J'")
    assert "'x' is not an int ID" in mistake(shop.cli("sample", "buyers", "x"))
    output(shop.cli("query", "remove", "buyers"))
    assert "no query is named 'buyers'" in mistake(shop.cli("sample", "buyers", 1))


def test_status(shop):
    text = output(shop.cli("status"))
    assert text.startswith("shop: ready\n")
    for role in ("coordinator", "sampling", "serving"):
        assert re.search(rf" {role} +ready ", text)
    assert json.loads(output(shop.cli("status", "--json")))["ready"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("load missing.csv --edge Click", "missing.csv"),
        ("load - --edge Clik", "did you mean 'Click'"),
        ("query explain recomend", "did you mean 'recommend'"),
        ("query remove ../status", "not a valid query name"),
        ("status --url ftp://127.0.0.1", "is not a URL"),
        ("init missing.csv", "missing.csv"),
    ],
)
def test_a_mistake_is_one_message(shop, arguments, message):
    assert message in mistake(shop.cli(*arguments.split(), input="a,1\n"))


def test_a_second_serve_is_refused_and_the_first_goes_on(shop, tmp_path):
    taken = run_cli("serve", shop.graph_path, "--data-dir", tmp_path / "other", "--port", shop.port)
    assert f"port {shop.port} on 127.0.0.1 is already in use" in mistake(taken)
    assert not (tmp_path / "other").exists()
    assert "is in use by another `helios serve`" in mistake(
        run_cli("serve", *shop.storage_flags, "--port", 0)
    )
    assert shop.client.status()["ready"]


def test_a_drafted_graph_loads_and_outlasts_a_restart_and_a_reshard(tmp_path):
    (tmp_path / "ratings.csv").write_text("user_id,item_id,timestamp\n1,1,1700000000\n2,1,1700000001\n")
    draft = output(run_cli("init", "ratings.csv", cwd=tmp_path))
    with Cluster(tmp_path, draft) as cluster:
        output(cluster.cli(*shlex.split(re.search(r"helios (load .*)", draft)[1]), cwd=tmp_path))
        [drafted] = cluster.client.queries()
        hop = drafted["hops"][0]
        there_and_back = f"g.V('{hop['center_type']}')" + "".join(
            f".{step}('{hop['edge']}').sample(5).by('TopK')" for step in ("outV", "inV")
        )
        output(cluster.cli("query", "install", "peers", there_and_back))
        before = sample(cluster, "peers", [1])
        # User 1 and item 1 have one key, and are two vertices.
        assert [vertices["id"] for vertices in before["vertices"].values()] == [[1, 2], [1]]
        assert (neighbors(before, 0), neighbors(before, 1)) == ([1], [2, 1])
        assert output(cluster.cli("reshard", 2)) == "every query now has 2 shards\n"

        assert cluster.stop(signal.SIGINT) == 0 and "Traceback" not in cluster.output
        assert "Is `helios serve` running there?" in mistake(cluster.cli("status"))
        cluster.write_graph(draft.replace("[graph]", "[graph]\nsalt = 1"))
        assert "salt cannot be changed" in mistake(run_cli("serve", *cluster.storage_flags, "--port", 0))
        cluster.write_graph(draft)
        cluster.start()
        assert sample(cluster, "peers", [1]) == before and cluster.client.status()["shards"] == 2


def test_the_demo_shows_a_sample_changing_and_cleans_up(tmp_path):
    result = run_cli("demo", "--seconds", 1, "--port", 0, env={"TMPDIR": str(tmp_path)}, cwd=tmp_path)
    assert re.match(r"The console is at http://127.0.0.1:\d+/", output(result).splitlines()[-1])
    clicks = re.findall(r"u42 clicks item (\d+);.*\nUser u42.*\n├─ Click → Item (\d+)", result.stdout)
    assert clicks and clicks[0][0] == clicks[0][1]
    assert "Traceback" not in result.stderr and not list(tmp_path.glob("helios-d*"))
