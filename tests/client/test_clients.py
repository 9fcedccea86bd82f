"""`helios.Client` and its twin, against a real cluster of two shards."""

import asyncio
import inspect
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import helios
from tests.web.shop import call, neighbors, sample


class Awaiting:
    """Lets one test drive both clients."""

    def __init__(self, client, runner):
        self._client, self._runner = client, runner

    def __getattr__(self, name):
        return lambda *args, **options: self._runner.run(getattr(self._client, name)(*args, **options))


@pytest.fixture(params=["blocking", "async"])
def connect(request):
    with asyncio.Runner() as runner:
        clients = []

        def connect(url):
            blocking = request.param == "blocking"
            clients.append(helios.Client(url) if blocking else Awaiting(helios.AsyncClient(url), runner))
            return clients[-1]

        yield connect
        for client in clients:
            client.close()


@pytest.fixture
def client(shop, connect):
    return connect(shop.url)


@pytest.fixture
def user(request):
    """An ID of this test's own, with signs that a URL must escape."""
    return f"{request.node.name} &é/%"


def test_the_twins_have_the_same_methods():
    def methods(kind):
        found = inspect.getmembers(kind, inspect.isfunction)
        return {name: inspect.signature(method).parameters for name, method in found if name[0] != "_"}

    assert methods(helios.Client) == methods(helios.AsyncClient)


@pytest.mark.parametrize(
    "column", [list, np.array, pa.array, pd.Series], ids=["list", "numpy", "arrow", "pandas"]
)
def test_columns_of_any_library_give_the_same_sample(shop, client, user, column):
    items, times = [2**53 + 1, -5], [datetime(2026, 3, 1, 0, 0, 0, micro, UTC) for micro in (1, 2)]
    options = {"time": column(times), "weight": column([0.0, 2.5]), "features": {"dwell": column([1, 2])}}
    assert client.add_edges("Click", column([user] * 2), column(items), **options) == 2
    client.set_vertices("User", column([user]), features={"taste": column([[1.0, 2.0, 0.5]])})
    client.barrier()
    answer = client.sample("newest", column([user]))
    [hop], users = answer.hops, answer.vertices["User"]
    assert answer.vertices["Item"].id[hop.neighbor].tolist() == items[::-1]
    assert hop.time_us.tolist() == [1772323200000002, 1772323200000001]
    assert hop.weight.tolist() == [2.5, 0] and hop.features["dwell"].tolist() == [2, 1]
    assert users.features["taste"].dtype == np.float16 and users.features["taste"].tolist() == [[1, 2, 0.5]]
    assert answer.to_dict() == sample(shop, "newest", [user])


@pytest.mark.parametrize("disjoint", [False, True])
def test_many_seeds_give_the_http_answer(shop, client, user, disjoint):
    users = [f"{user}{number % 40}" for number in range(50)]
    client.add_edges("Click", users, range(50), time=1)
    client.barrier()
    answer = client.sample("recommend", users, disjoint=disjoint).to_dict()
    assert answer == sample(shop, "recommend", users, f"disjoint={disjoint}")
    assert set(neighbors(answer)) == set(range(50))


def test_deletes_and_features_that_are_left_out(client, user):
    client.add_edges("Follows", [user] * 2, ["kept", "dropped"], time=10)
    client.delete_edges("Follows", [user], ["dropped"], time=10)
    client.set_vertices("User", [user], features={"age": [30], "taste": [[1, 1, 1]]}, time=10)
    client.delete_vertices("User", [user], time=11)
    client.set_vertices("User", [user], features={"age": [31], "taste": [None]}, time=12)
    client.barrier()
    users = client.sample("social", [user]).vertices["User"]
    assert users.id.tolist() == [user, "kept"] and users.features["age"][0] == 31
    assert not users.present["taste"].any()


def test_a_refused_call_names_its_row_and_writes_nothing(client, user):
    with pytest.raises(helios.InvalidInput, match=r"dst\[1\]: the float 2.5 is not an int ID"):
        client.add_edges("Click", [user] * 2, [1, 2.5])
    with pytest.raises(helios.InvalidInput, match="dst has 1 rows, and the IDs have 2"):
        client.add_edges("Click", [user] * 2, [1])
    with pytest.raises(helios.InvalidInput, match="did you mean 'Click'"):
        client.add_edges("Clicks", [user], [1])
    with pytest.raises(helios.InvalidInput, match="cannot be deleted"):
        client.delete_edges("Click", [user], [1])
    with pytest.raises(helios.InvalidInput, match="10,000 seeds"):
        client.sample("buyers", range(10_001))
    with pytest.raises(helios.NotFound, match="did you mean 'newest'"):
        client.sample("newst", [user])
    with pytest.raises(helios.NotFound, match="no model"):
        client.predict("ranker", [user])
    client.barrier()
    assert not len(client.sample("newest", [user]).hops[0].neighbor)


def test_a_query_is_installed_over_history_and_removed(client, user, tmp_path):
    (tmp_path / "follows.csv").write_text(f"src,dst,time\nfan,{user},5\n")
    assert client.load(tmp_path / "follows.csv", edge="Follows").loaded == 1
    with pytest.raises(helios.InvalidInput, match="column 17: unknown edge type"):
        client.install_query("fans", "g.V('User').inV('Follow').sample(2)")
    plan = client.install_query("fans", "g.V('User').inV('Follows').sample(2)")
    assert plan["state"] == client.status()["queries"]["fans"] == "ready" and plan in client.queries()
    assert neighbors(client.sample("fans", [user]).to_dict()) == ["fan"]
    client.remove_query("fans")
    for action in (partial(client.sample, "fans", [user]), partial(client.remove_query, "fans")):
        with pytest.raises(helios.NotFound):
            action()


def test_one_seed_goes_straight_to_its_shard(shop, client):
    def counts(name):
        pages = [call(worker["url"], "GET", "/metrics").data.decode() for worker in shop.workers("serving")]
        return np.array([float(re.search(rf"^helios_{name} (.*)", page, re.M)[1]) for page in pages])

    forwarded, answered = counts("forwarded_total"), counts("request_seconds_count")
    for number in range(20):
        client.sample("newest", [f"u{number}"])
        client.sample("buyers", [number - 10])
    assert (counts("forwarded_total") == forwarded).all() and (
        counts("request_seconds_count") > answered
    ).all()


def test_an_address_where_nothing_listens_is_one_clear_error(connect):
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(helios.Unavailable, match="Is `helios serve` running there"):
            connect(f"127.0.0.1:{bound.getsockname()[1]}").status()


def test_a_bad_url_is_refused_without_showing_its_password():
    with pytest.raises(helios.InvalidInput, match="is not a URL") as caught:
        helios.Client("http://me:hunter2@127.0.0.1:8080")
    assert "hunter2" not in str(caught.value)


def test_threads_and_tasks_share_a_client(shop):
    users, expected = [f"shared{number}" for number in range(64)], [[number] for number in range(64)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda user, items: shop.client.add_edges("Click", [user], items), users, expected))
        shop.client.barrier()
        from_threads = list(pool.map(lambda user: shop.client.sample("newest", [user]), users))

    async def gathered():
        async with helios.AsyncClient(shop.url) as client:
            return await asyncio.gather(*(client.sample("newest", [user]) for user in users))

    for answers in (from_threads, asyncio.run(gathered())):
        assert [neighbors(answer.to_dict()) for answer in answers] == expected


def test_the_documented_examples_run(shop, monkeypatch, capsys):
    monkeypatch.setenv("HELIOS_URL", shop.url)
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    for code in re.findall(r"```python\n(import .*?)```", page, re.S):
        exec(code.replace("http://127.0.0.1:8080", shop.url), {})
    printed = capsys.readouterr().out
    assert "[1. 2.]" in printed and printed.endswith("[2, 0]\n")
