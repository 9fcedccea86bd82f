"""What the command line prints for walks and PageRank."""

import json
import re
import shlex

import pytest

from tests.cli.test_session import DOCS, mistake, output
from tests.web.shop import call, ok


@pytest.fixture(scope="module")
def chain(whole):
    for writer in (whole.client, whole.offline):
        writer.add_edges("Links", [7001, 7002], [7002, 7003], time=[60, 120])
        writer.add_edges("Click", ["lone\x1b"], [7000], time=0)
    whole.client.barrier()
    return whole


def test_walks(chain):
    line = "Item 7001 → Item 7002 (1970-01-01T00:01:00Z) → Item 7003 (1970-01-01T00:02:00Z)\n"
    assert (
        output(chain.cli("sample", "trail", 7001, 7001, "--start", 59, "--start", 60))
        == 3 * line + 3 * "Item 7001\n"
    )
    assert output(chain.cli("sample", "roam", "lone\x1b")) == 2 * (
        " → ".join(["User 'lone\\x1b' → Item 7000"] * 3) + "\n"
    )
    printed = output(chain.cli("sample", "trail", -19, -18, "--salt", -5, "--start", 300, "--json"))
    assert json.loads(printed) == chain.offline.walks("trail", [-19, -18], salt=-5, start=300).to_dict()


def test_pagerank(chain):
    scores = chain.offline.sample("near", [7001]).vertices["Item"].score
    assert output(chain.cli("sample", "near", 7001, 7003)).splitlines()[:3] == [
        f"Item 7001  (score={scores[0]:.4g}, 2 edges in its neighborhood)",
        f"├─ Item 7002  (score={scores[1]:.4g})",
        f"└─ Item 7003  (score={scores[2]:.4g})",
    ]
    seed, *others = output(chain.cli("sample", "taste", "u1")).splitlines()
    shown = [float(re.search(r"score=([^)]+)", line)[1]) for line in others]
    assert seed.startswith("User u1") and len(shown) == 40 and shown == sorted(shown, reverse=True)
    assert {line.split()[1] for line in others} == {"User", "Item"}


def test_flags_of_the_other_kind(whole):
    assert "--start and --salt are for walks" in mistake(whole.cli("sample", "near", 1, "--salt", 0))
    assert "--disjoint is for samples" in mistake(whole.cli("sample", "trail", 1, "--disjoint"))


def test_plans_and_status(sharded):
    assert output(sharded.cli("query", "explain", "roam")).splitlines()[1:] == [
        "walks on graph workers, with count=2, length=5, p=0.5, q=2, strategy=EdgeWeight",
        "FOLLOWS  DIRECTION  FROM  TO",
        "Click    out        User  Item",
        "Click    in         Item  User",
    ]
    assert re.search(r"^near +ready +g\.V", output(sharded.cli("query", "list")), re.M)
    assert re.search(r" graph +ready +\d+ +graph shard 1 of 2$", output(sharded.cli("status")), re.M)


def test_the_documented_request_for_walks(sharded):
    page = (DOCS / "http.md").read_text().replace("CoPurchase", "Links").replace("/trail", "/documented")
    page = page.replace("seed=9&", "seed=8009&").replace("[9, 7, 9, 7]", "[8009, 7, 8009, 7]")
    install, ask, shown = re.search(r"\$ (curl.*/documented .*)\n\$ (.*)\n(.*)", page).groups()
    for writer in (sharded.client, sharded.offline):
        writer.add_edges("Links", [8009], [7], time=1772360000)
    *_, url, _, body = shlex.split(install.replace("http://127.0.0.1:8080", ""))
    assert ok(call(sharded.url, "PUT", url, body.encode()))["kind"] == "walks"
    assert ok(
        call(sharded.url, "GET", shlex.split(ask)[-1].removeprefix("http://127.0.0.1:8080"))
    ) == json.loads(shown)
