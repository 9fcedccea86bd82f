"""What the oracle says of a graph at one moment, kept so that both logs are held to it."""

import random
import re
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path

from tests.cluster import eventually
from tests.oracle import assert_same

SHARDS = 2
HUBS, OTHERS, UNKNOWN = 20, 280, [-7, 2**62 + 1]


def example_graph(name):
    return (Path(__file__).parents[2] / "examples" / f"{name}.toml").read_text()


def _seeds(query, records):
    """The busiest vertices, others at random, some that no update names, and a repeat."""
    first_edge = re.search(r"outV\('(\w+)'\)", query)[1]
    degrees = Counter(record["src"] for record in records if record.get("edge") == first_edge)
    ranked = [vertex for vertex, _ in degrees.most_common()]
    others = random.Random(0).sample(ranked[HUBS:], min(OTHERS, len(ranked) - HUBS))
    return [*ranked[:HUBS], *UNKNOWN, *others, ranked[0]]


class Expected:
    def __init__(self, graph, oracle, records):
        """The seeds are chosen among the sources of `records`."""
        queries = tomllib.loads(graph)["queries"]
        self.seeds = {name: _seeds(text, records) for name, text in queries.items()}
        self.answers = {name: oracle.answer(name, seeds) for name, seeds in self.seeds.items()}
        self.rows = sum(len(oracle.cache_rows(name, n, SHARDS)) for name in queries for n in range(SHARDS))
        for answer in self.answers.values():
            assert all(len(hop["neighbor"]) > 100 for hop in answer["hops"]), "this would prove little"

    def check(self, client):
        for name, seeds in self.seeds.items():
            assert_same(client.sample(name, seeds).to_dict(), self.answers[name])
        with suppress(AssertionError):  # on a busy machine, status may fall back on a heartbeat
            eventually(lambda: client.status()["cache"]["rows"] == self.rows, 20)
        status = client.status()
        assert status["cache"]["rows"] == self.rows
        assert status["updates"]["rejected"] == 0
