"""The offline graph against a running service."""

import numpy as np
import pytest

from helios.errors import Conflict, InvalidInput
from tests.cluster import Cluster
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import GRAPH, QUERIES, STRATEGIES, random_records, write
from tests.offline.test_graph import seeds_for
from tests.oracle import assert_same
from tests.real_data import data_file

REPLAY = """
[graph]
name = "replay"
clock = "event"

[vertices.User]

[edges.Link]
from = "User"
to = "User"
{options}

[queries]
""" + "".join(
    f"{name} = \"g.V('User').outV('Link').sample(10).by({by}).inV('Link').sample(5).by({by})\"\n"
    for name, by in (STRATEGIES | {"decay": "'TimeDecay', '7d'"}).items()
)


@pytest.mark.parametrize(
    ("file", "columns", "options"),
    [
        ("snap/CollegeMsg.txt.gz", "src,dst,time", 'ttl = "30d"'),
        ("snap/soc-sign-bitcoinotc.csv.gz", "src,dst,weight,time", 'kind = "state"'),
    ],
)
def test_as_of_equals_the_live_answer_at_each_point_of_a_real_replay(tmp_path, file, columns, options):
    path, text = data_file(file), REPLAY.format(options=options)
    graph = graph_of(tmp_path, text)
    graph.load(path, edge="Link", columns=columns)
    rows = np.loadtxt(path, delimiter="," if ".csv" in file else None)
    src, dst, times = rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, -1]
    weights = rows[:, 2] if "weight" in columns else np.ones(len(rows))
    with Cluster(tmp_path / "live", text, "--shards", "2") as cluster:
        previous = -np.inf
        for as_of in np.quantile(times, [0.1, 0.4, 0.8, 1], method="lower"):
            new = (previous < times) & (times <= as_of)
            cluster.client.add_edges("Link", src[new], dst[new], time=times[new], weight=weights[new])
            cluster.client.barrier()
            previous, seeds = as_of, src[::300]
            for query in STRATEGIES:
                live = cluster.client.sample(query, seeds)
                assert len(live.hops[1].center) > 100
                assert_same(graph.sample(query, seeds, as_of=as_of).to_dict(), live.to_dict())
            live = cluster.client.sample("random", seeds, disjoint=True)
            assert_same(graph.sample("random", seeds, as_of=[as_of] * len(seeds)).to_dict(), live.to_dict())


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("mixed"), GRAPH) as cluster:
        write(cluster.client, random_records(9, 400))
        cluster.client.barrier()
        yield cluster


def test_a_running_graphs_history_gives_its_answers_and_its_queries(mixed, tmp_path):
    graph = graph_of(tmp_path, GRAPH.partition("[queries]")[0])
    for service in (mixed.url, mixed.client):
        graph.read_history(service)
        for query in QUERIES:
            live = mixed.client.sample(query, seeds_for(query))
            assert_same(graph.sample(query, seeds_for(query)).to_dict(), live.to_dict())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("salt = -7", "salt = 1", "salt cannot be changed"), ("sample(50)", "sample(49)", "not the one that")],
)
def test_another_graphs_history_is_refused(mixed, tmp_path, old, new, words):
    with pytest.raises(Conflict, match=words):
        graph_of(tmp_path, GRAPH.replace(old, new)).read_history(mixed.client)


def test_history_comes_from_a_client_or_a_url(tmp_path):
    with pytest.raises(InvalidInput, match="Client or a URL"):
        graph_of(tmp_path, GRAPH).read_history(8080)


def test_edges_written_while_history_is_read_come_with_their_names(tmp_path, monkeypatch):
    text = REPLAY.format(options="").replace("[vertices.User]", '[vertices.User]\nid = "string"')
    graph, users = graph_of(tmp_path, text), [f"u{number}" for number in range(100)]
    with Cluster(tmp_path / "live", text) as cluster:
        client, history = cluster.client, cluster.client._history
        client.add_edges("Link", users, users, time=0)

        def history_with_a_write_midway():
            for number, batch in enumerate(history()):
                if number == 0:
                    client.add_edges("Link", users, [f"new-{user}" for user in users], time=1)
                yield batch

        monkeypatch.setattr(client, "_history", history_with_a_write_midway)
        graph.read_history(client)
    assert any(name.startswith("new-") for name in graph.sample("topk", users).vertices["User"].id)
