"""Hops with `has` and `last`, in a graph that has no `ttl` to make its clock tick."""

import signal

import pytest

from coordinator.lag_survey import Survey
from helios import Conflict, InvalidInput
from helios.cluster import topics
from helios.errors import NewerFormat
from helios.models.manifest import fingerprint
from helios.query.plan import plan_query
from helios.wire import envelope
from helios.wire.messages import decode_report
from tests.cluster import Cluster
from tests.sampling_worker.lone import Lone

BANK = """
[graph]
name = "bank"
partitions = 2
clock = "event"
[vertices.U]
[edges]
Pays = { from = "U", to = "U", features = { amount = "float32", way = { values = ["card", "cash"] } } }
Knows = { from = "U", to = "U", kind = "state", directed = false }
[queries]
all = "g.V('U').outV('Pays').sample(9).by('TopK')"
"""
INSTALLED = {
    "large": ".outV('Pays').has('amount', gt(100)).has('way', neq('cash')).sample(2).by('TopK')",
    "recent": ".inV('Pays').last('100s').sample(9).by('TopK').outV('Pays').sample(9).by('TopK')",
    "close": ".outV('Knows').has('weight', gte(2)).sample(2).by('TopK')",
}


def pay(client, *payments):
    src, dst, time, amount, way = zip(*payments, strict=True)
    client.add_edges("Pays", src, dst, time=time, features={"amount": amount, "way": way})


def reached(client, query, seed):
    sample = client.sample(query, [seed])
    return [sample.vertices["U"].id[hop.neighbor].tolist() for hop in sample.hops]


def answers(client):
    client.barrier()
    return reached(client, "large", 1), reached(client, "recent", 2), reached(client, "close", 1)


def test_filters_and_windows_are_built_from_history_follow_updates_and_survive_a_crash(tmp_path):
    with Cluster(tmp_path, BANK, "--checkpoint-seconds", 3600) as cluster:
        client = cluster.client
        pay(
            client,
            (1, 2, 10, 500, "card"),
            (1, 3, 20, 101, "wire"),
            (1, 4, 30, 100, "card"),
            (1, 5, 40, 500, "cash"),
            (1, 6, 50, None, "card"),
            (1, 7, 60, 500, None),
            (8, 9, 5, 1, "card"),
            (8, 2, 11, 1, "card"),
            (9, 2, 110, 1, "card"),
        )
        client.add_edges("Knows", [1, 3, 1, 5], [2, 1, 4, 1], time=[1, 2, 3, 4], weight=[2, 2, 2, 1])
        for name, steps in INSTALLED.items():
            described = client.install_query(name, "g.V('U')" + steps)
        assert described["hops"][0]["query"] == "V('U', ID)" + INSTALLED["close"]
        # At 110 the window has just lost the payment at 10. The second hop still sees the one at 5.
        assert answers(client) == ([[3, 2]], [[9, 8], [2, 2, 9]], [[4, 3]])
        assert reached(client, "all", 1) == [[7, 6, 5, 4, 3, 2]]
        with pytest.raises(InvalidInput, match="the greatest fan-out is 1000"):
            client.install_query("every", "g.V('U').outV('Pays').sample(-1)")

        pay(client, (1, 8, 111, 200, "card"))
        client.add_edges("Knows", [4, 1], [1, 4], time=[6, 5], weight=[1, 9])
        later = ([[8, 3]], [[9], [2]], [[3, 2]])
        assert answers(client) == later

        cluster.stop(signal.SIGKILL)
        client = cluster.start().client
        assert answers(client) == later
        pay(client, (6, 7, 210, 1, "card"))
        client.add_edges("Knows", [1], [5], time=7, weight=[3])
        client.delete_edges("Knows", [1], [3], time=7)
        assert answers(client) == ([[8, 3]], [[], []], [[5, 2]])
        assert "ERROR" not in cluster.output, "a checkpoint was not used"


PLAIN = """
graph = { name = "g", partitions = 1 }
vertices.U = {}
edges.E = { from = "U", to = "U" }
queries.q = "g.V('U').outV('E').sample(5)"
"""
WINDOWED = "g.V('U').outV('E').last('1h').sample(5)"


def test_the_wall_clock_empties_a_window_that_two_queries_share_and_stops_once_both_are_gone():
    lone = Lone(PLAIN)
    lone.add_edges("E", [1], [2], time=0)
    for name in ("one", "other"):
        lone.run(lone.control.install(name, WINDOWED))
    plain, windowed = lone.sampler.held[0].partition.tables.reservoirs.values()
    for lone.now_us, rows in ((3600 * 10**6 - 1, 1), (3600 * 10**6, 0)):
        lone.settle()
        assert (len(plain.rows), len(windowed.rows)) == (1, rows)
    survey = Survey(lone.log, lone.control.samplers)
    survey.take(lone.control.catalog, [], 4000)
    assert survey.summary.clock_us == lone.now_us
    for name in ("one", "other"):
        lone.run(lone.control.remove(name))
    assert lone.control.samplers.tick(lone.control.catalog, lone.now_us + 1) is None


def test_a_new_window_is_refused_once_history_has_been_trimmed():
    lone = Lone(PLAIN)
    lone.log.trim(topics.every(topics.HISTORY, 1)[0], 1)
    with pytest.raises(Conflict, match="its start has been trimmed"):
        lone.run(lone.control.install("new", WINDOWED))


def test_a_release_without_filters_refuses_a_report_that_names_a_filtered_table(monkeypatch):
    lone = Lone(PLAIN)
    before = lone.log.progress(1)[0].note
    next(lone.control.install("new", WINDOWED))
    lone.step()
    filling = lone.log.progress(1)[0].note
    assert decode_report(filling).filling
    monkeypatch.setattr(envelope, "FORMAT_VERSION", envelope.MODELS_VERSION)
    decode_report(before)
    with pytest.raises(NewerFormat):
        decode_report(filling)


def test_a_model_does_not_fit_a_query_with_another_filter():
    schema = Lone(PLAIN).control.catalog.schema
    steps = [".last('1h')", ".last('2h')", ".has('weight', gt(1))", ".has('weight', gt(2))", ""]
    plans = [plan_query(WINDOWED.replace(steps[0], each), schema) for each in steps]
    assert len({tuple(fingerprint(plan, schema)) for plan in plans}) == len(steps)
