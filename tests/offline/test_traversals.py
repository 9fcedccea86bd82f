"""`helios.Graph` gives the oracle's walks and PageRank neighborhoods, bit for bit."""

import re
import tomllib
from itertools import pairwise, product
from random import Random

import numpy as np
import pytest

from helios.offline.graph import Graph
from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import (
    GRAPH,
    IDS,
    LAST_TIME,
    QUERIES,
    random_records,
    random_traversal,
    write,
    write_in_batches,
)
from tests.oracle import assert_same
from tests.oracle_traversals import TraversalOracle
from tests.simulator.scenario import Scenario

BIASES = ["'Random'", "'EdgeWeight'", "'Linear'", "'TimeDecay', '3s'"]
EVERY_TYPE = "'Pays', 'Click', 'Near', 'Like', 'Owns', 'Follows'"


class Pair:
    """A graph and the records that were written to it, from which the oracle's answers follow."""

    def __init__(self, folder, text, queries, ids=IDS):
        self.text, self.queries, self.ids = with_queries(text, queries), queries, ids
        self.folder, self.graph, self.records = folder, graph_of(folder, self.text), []

    @classmethod
    def with_random_queries(cls, folder, rng, text=GRAPH, ids=IDS, count=9, others=()):
        edges, methods = tomllib.loads(text)["edges"], ["walks", "walks", "ppr"]
        queries = {f"q{n}": random_traversal(rng, edges, methods[n % 3]) for n in range(count)}
        return cls(folder, text, queries | dict(others), ids)

    def write(self, records, how=write_in_batches):
        how(self.graph, records)
        self.records += records

    def reopen(self, name):
        self.graph.save(self.folder / name)
        self.graph = Graph.open(self.folder / name)

    def oracle(self, as_of=None):
        oracle = TraversalOracle(self.text)
        oracle.add_all(record for record in self.records if as_of is None or record["time"] <= as_of)
        oracle.clock_us = None if as_of is None else as_of * 10**6
        return oracle

    def seeds(self, query):
        """Some known IDs, one that no update names, and a repeat."""
        known = self.ids[re.match(r"g\.V\('(\w+)", self.queries[query])[1]]
        return [*known[:5], "nobody" if isinstance(known[0], str) else 99_999, known[0]]

    def is_timed(self, query):
        return "ward'" in self.queries[query]

    def ask(self, query, seeds, **options):
        method = self.graph.walks if ".walks(" in self.queries[query] else self.graph.sample
        return method(query, seeds, **options).to_dict()

    def check(self, as_of=None, queries=None):
        oracle = self.oracle(as_of)
        for query in queries or self.queries:
            method = oracle.walks if ".walks(" in self.queries[query] else oracle.answer
            try:
                assert_same(self.ask(query, self.seeds(query), as_of=as_of), method(query, self.seeds(query)))
            except AssertionError as error:
                error.add_note(f"{self.queries[query]} as of {as_of}")
                raise


def seed_by_seed(answer, count):
    """Cuts an answer into those that each of its seeds would get alone."""
    return [(_own_walks if "offsets" in answer else _own_sample)(answer, n, count) for n in range(count)]


def _own_walks(answer, copy, count):
    each = (len(answer["offsets"]) - 1) // count
    offsets = answer["offsets"][copy * each : (copy + 1) * each + 1]
    visits = {key: answer[key][offsets[0] : offsets[-1]] for key in ("id", "type", "time_us")}
    return answer | visits | {"offsets": [offset - offsets[0] for offset in offsets]}


def _own_sample(answer, copy, count):
    def take(columns, rows):
        if isinstance(columns, dict):
            return {key: take(column, rows) for key, column in columns.items()}
        return [columns[row] for row in rows] if isinstance(columns, list) else columns

    rows = {
        name: [row for row, batch in enumerate(vertices["batch"]) if batch == copy]
        for name, vertices in answer["vertices"].items()
    }
    hops = []
    for hop in answer["hops"]:
        own = take(hop, [n for n, center in enumerate(hop["center"]) if center in rows[hop["center_type"]]])
        ends = {end: list(map(rows[hop[f"{end}_type"]].index, own[end])) for end in ("center", "neighbor")}
        hops.append(own | ends)
    vertices = {
        name: take(answer["vertices"][name], own) | {"batch": [0] * len(own)} for name, own in rows.items()
    }
    seed_index = [rows[answer["seed_type"]].index(answer["seed_index"][copy])]
    return answer | {"seed_index": seed_index, "vertices": vertices, "hops": hops}


@pytest.mark.parametrize("bias", BIASES)
@pytest.mark.parametrize("step", ["outV", "inV", "bothV"])
def test_every_kind_of_walk_over_every_type(tmp_path, step, bias):
    queries = {
        f"q{n}": f"g.V('User').{step}({EVERY_TYPE}).walks(2, length=6, time={time!r}, p={p}, q={q}).by({bias})"
        for n, (time, (p, q)) in enumerate(
            product([None, "forward", "backward"], [(1, 1), (0.5, 3), (4, 0.5)])
        )
    }
    pair = Pair(tmp_path, GRAPH, queries)
    pair.write(random_records(len(step + bias), 200))
    pair.check()
    pair.check(as_of=23)


@pytest.mark.parametrize(("seed", "count"), list(enumerate([0, 1, 10, 30, 60, 100, 300, 1000, 2000])))
def test_random_queries_at_any_time(tmp_path, seed, count):
    pair = Pair.with_random_queries(tmp_path, Random(seed))
    pair.write(random_records(seed, count))
    for as_of in (None, -1, 0, 11, 20, 33, LAST_TIME, 60, 100):
        pair.check(as_of)


@pytest.mark.parametrize("seed", range(30))
def test_random_schemas(tmp_path, seed):
    rng = Random(seed)
    scenario = Scenario(rng, changing=seed % 3 > 0)
    scenario.clock = "event"
    ids = {name: scenario.ids(name) for name in scenario.vertices}
    pair = Pair.with_random_queries(tmp_path, rng, scenario.toml, ids, count=6)
    for _ in range(4):
        scenario.now_s += rng.choice([0, 1, 3, 12])
        pair.write(scenario.records(rng.randint(1, 60)))
        pair.check(rng.choice([None, scenario.now_s - rng.randrange(22)]))
    pair.check()


@pytest.mark.parametrize("seed", range(4))
def test_writes_in_any_order_with_repeats_between_reads_and_saves(tmp_path, seed):
    rng = Random(seed)
    hops = rng.sample(list(QUERIES.items()), 3)  # they share the store
    pair, records = Pair.with_random_queries(tmp_path, rng, others=hops), random_records(seed, 700)
    if seed % 2:  # as a stream has them, so that most are appended and the clock moves on
        records.sort(key=lambda record: record["time"])
    for start, end in pairwise([0, *sorted(rng.sample(range(700), 20)), 700]):
        batch = records[start:end] + rng.choices(records[:end], k=end // 50)
        pair.write(rng.sample(batch, len(batch)), rng.choice([write, write_in_batches]))
        if rng.random() < 0.25:
            pair.reopen(rng.choice(["one", "other"]))  # at times over the folder that it is mapped from
        # Only some, so that a query's first read may come after any number of writes.
        pair.check(rng.choice([None, None, rng.randrange(LAST_TIME)]), rng.sample(list(pair.queries), 3))
    pair.check()
    pair.reopen("last")
    pair.check()
    pair.check(as_of=18)


def test_writes_to_an_opened_graph_leave_its_folder_as_it_was_saved(tmp_path):
    pair, records = Pair.with_random_queries(tmp_path, Random(1)), random_records(1, 400)
    pair.write(records[:200])
    pair.check()
    pair.reopen("saved")
    pair.write(records[200:])
    pair.check()
    pair.graph, pair.records = Graph.open(tmp_path / "saved"), records[:200]
    pair.check()


@pytest.mark.parametrize("edge", ["Like", "Near", "Follows", "Pays"])
def test_hubs_that_grow_change_and_expire_between_reads(tmp_path, edge):
    rng, vertex = Random(edge), "Item" if edge in ("Like", "Near") else "User"
    ids = list(range(1500)) if vertex == "Item" else [f"u{n}" for n in range(1500)]
    step = f"g.V('{vertex}').bothV('{edge}')"
    queries = {
        f"q{n}": f"{step}.walks(3, length=4, time={time!r}, q={rng.choice([1, 2])}).by({bias})"
        for n, (time, bias) in enumerate(product([None, "forward", "backward"], BIASES))
    } | {"ppr": f"{step}.ppr(20, alpha=0.5, epsilon=1e-4).by('EdgeWeight')"}
    pair = Pair(tmp_path, GRAPH, queries, {vertex: ids[:2]})
    for turn, count in enumerate([1, 70, 3000, 1, 5, 300, 1, 1500, 20]):
        records, lateness = [], rng.choice([0, 0, 3, 40])
        for _ in range(count):
            src, dst = rng.sample([rng.choice(ids[:2]), rng.choice(ids)], 2)
            record = {
                "edge": edge,
                "src": src,
                "dst": dst,
                "time": 5 * turn - rng.randint(0, 4 * lateness) / 4,
            }
            if edge in ("Near", "Follows") and rng.random() < 0.3:
                records.append(record | {"delete": True})
            else:
                weight = rng.choice([-1, 0, 1, 1, 1]) * 10 ** rng.uniform(-3, 3)
                records.append(record | {"weight": weight} | ({"id": "p"} if edge == "Pays" else {}))
        pair.write(records)
        if turn == 5:
            pair.reopen("saved")
        pair.check(queries=rng.sample(list(queries), 4))
    pair.check()
    pair.check(as_of=22)


@pytest.mark.parametrize("seed", range(3))
def test_each_seed_has_its_own_as_of_and_start(tmp_path, seed):
    rng = Random(seed)
    pair = Pair.with_random_queries(tmp_path, rng, count=12)
    pair.write(random_records(seed, 400))
    times = [40, 8, 23, 31, 55, 12, 20]
    oracles = [pair.oracle(as_of) for as_of in times]
    for query, text in pair.queries.items():
        seeds, starts = pair.seeds(query), [rng.randint(-1, as_of) for as_of in times]
        options = {"start": starts} if pair.is_timed(query) else {}
        answers = seed_by_seed(pair.ask(query, seeds, as_of=times, **options), len(seeds))
        for answer, oracle, vertex, start in zip(answers, oracles, seeds, starts, strict=True):
            if ".ppr(" in text:
                assert_same(answer, oracle.answer(query, [vertex]))
            else:
                assert_same(answer, oracle.walks(query, [vertex], [start * 10**6] if options else None))


@pytest.mark.parametrize(("time", "bias"), list(product(["forward", "backward"], BIASES)))
def test_one_start_for_all_seeds_and_other_salts(tmp_path, time, bias):
    pair = Pair(tmp_path, GRAPH, {"q": f"g.V('User').bothV({EVERY_TYPE}).walks(3, time='{time}').by({bias})"})
    pair.write(random_records(5, 300))
    oracle, seeds, answers = pair.oracle(), pair.seeds("q"), []
    for start, salt in [
        (20, None),
        (20, 0),
        (20, 2**63 - 1),
        (20, -(2**63)),
        (0, 1),
        (21, 1),
        (LAST_TIME, 1),
    ]:
        answers.append(pair.ask("q", seeds, start=start, salt=salt))
        assert_same(answers[-1], oracle.walks("q", seeds, [start * 10**6] * len(seeds), salt))
    assert len({tuple(answer["id"]) for answer in answers[:4]}) == 4


@pytest.mark.parametrize("time", [None, "forward", "backward"])
@pytest.mark.parametrize("orders", [14, 37])
def test_weights_of_every_size_that_rounded_sums_would_lose(tmp_path, time, orders):
    rng = Random(orders)
    step = "g.V('Item').bothV('Like', 'Near')"
    queries = {
        "walks": f"{step}.walks(30, time={time!r}).by('EdgeWeight')",
        "ppr": f"{step}.ppr(9, alpha=0.5, epsilon=1e-9).by('EdgeWeight')",
    }
    pair = Pair(tmp_path, GRAPH, queries)
    records = [each for each in random_records(orders, 1500) if each.get("edge") in ("Like", "Near")]
    for record in records:
        # The heaviest expire or lie behind a walker, so sums over all edges say little of its candidates.
        record["weight"] = rng.uniform(1, 9) * 10.0 ** (
            orders if record["time"] in (0, 4, 32) else -orders // 7
        )
    for part in (records[::2], records[1::2]):
        pair.write(part)
        pair.check()
    pair.check(as_of=30)


def test_the_longest_walks(tmp_path):
    pair = Pair(tmp_path, GRAPH, {"q": "g.V('User').bothV('Click').walks(1, length=10000, p=2)"})
    pair.write(random_records(0, 100))
    walks = pair.ask("q", ["u1"])
    assert walks["offsets"] == [0, 10_001]
    assert_same(walks, pair.oracle().walks("q", ["u1"]))


def test_a_request_that_is_computed_in_many_pieces(tmp_path):
    step, rng = "g.V('Item').outV('Like')", Random(0)
    queries = {"walks": f"{step}.walks(3, length=500)", "ppr": f"{step}.ppr(1000, epsilon=1e-3)"}
    pair, moments = Pair(tmp_path, GRAPH, queries), [(7, 40), (0, 12), (-1, 33), (99, 40)]
    pair.write(random_records(0, 300))
    asked = rng.choices(range(4), [5, 5, 5, 1], k=4500)
    seeds, times = zip(*(moments[each] for each in asked), strict=True)
    alone = [pair.oracle(as_of).walks("walks", [seed]) for seed, as_of in moments]
    walks = pair.graph.walks("walks", list(seeds), as_of=list(times))
    assert len(walks.id) > 6_000_000
    for column in ("id", "time_us"):
        expected = [np.array(each[column]) for each in alone]
        assert np.array_equal(getattr(walks, column), np.concatenate([expected[each] for each in asked]))
    alone = [pair.oracle(as_of).answer("ppr", [seed]) for seed, as_of in moments]
    answers = seed_by_seed(pair.ask("ppr", list(seeds[:60]), as_of=list(times[:60])), 60)
    assert_same(answers, [alone[each] for each in asked[:60]])


def test_a_seeds_answer_does_not_depend_on_the_rest_of_the_request(tmp_path):
    rng = Random(0)
    pair = Pair.with_random_queries(tmp_path, rng)
    pair.write(random_records(0, 300))
    for query in pair.queries:
        alone = {seed: pair.ask(query, [seed]) for seed in pair.seeds(query)}
        seeds = rng.choices(list(alone), k=150)
        assert seed_by_seed(pair.ask(query, seeds), len(seeds)) == [alone[seed] for seed in seeds]


def test_no_seeds_give_empty_answers(tmp_path):
    pair = Pair.with_random_queries(tmp_path, Random(0))
    pair.write(random_records(0, 50))
    pair.seeds = lambda query: []
    pair.check()
