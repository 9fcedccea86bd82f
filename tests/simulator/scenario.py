"""Random graphs, queries and updates. They are tiny, so that cycles, ties and evictions are everywhere."""

import json
import math
from random import Random

from tests.offline.random_graphs import random_traversal

STRATEGIES = ["'Random'", "'TopK'", "'EdgeWeight'", "'TimeDecay', '5s'"]
_FANOUTS = [1, 1, 2, 2, 3, 3, 8, 12]  # only the larger rows travel as patches
_IDS = {
    "int": [1, 2, 3, 0, -1, 2**53 + 1, -(2**63), 2**63 - 1, 7, 8, 9, 10],
    "string": ["1", "2", "007", "é", "a b", "u" * 8, "u" * 9, "x" * 40, "NA", "<b>", "y", "z"],
}
_VALUES = {
    "float32": [0.0, 0.1, -2.5],
    "int64": [0, -1, 2**62 + 1],
    "float16[3]": [[0.0, 0.0, 0.0], [0.5, 1.0, -2.0]],
    "float32[200]": [[0.0] * 200, [0.25] * 200, [0.25] * 199 + [3.0]],
    "int64[1100]": [[7] * 1100],
    "float16": [-0.0, 0.1, 3.0],
}
_TEXTS = ["baker", "é", "7", "a, (b)", "x" * 20]
_ORDERS = ["gt", "gte", "lt", "lte"]
_WINDOWS = ["2s", "5s", "19s", "20s", "1m"]  # some are as long as an update is late, or as a TTL


class Scenario:
    _VALUES, _WEIGHTS, _TRIMMING_SHARE = _VALUES, (0, -1, 1, 0.5, 30), 0.25
    _CATEGORY_SHARE, _MOST_BUCKETS, _REVISED_SHARE = 0.35, 1000, 0.3

    def __init__(self, rng, changing):
        """With `changing`, there are state edges, deletes and expiry too."""
        self.rng, self.changing, self.now_s = rng, changing, 0
        # Filters draw on their own, so that the seeds which tests of models have chosen keep their graphs.
        self._filter_rng = Random(hash(rng.getstate()[1]))
        self.partitions, self.salt = rng.choice([1, 2, 2, 3]), rng.choice([0, -5])
        self.clock = rng.choice(["wall", "event"])
        self.trims_history = rng.random() < self._TRIMMING_SHARE
        self.vertex_count = rng.randint(3, 12)
        self._draw_types()
        self.queries = {f"q{number}": self.query() for number in range(rng.randint(1, 2))}
        if not self.trims_history:
            self.queries |= {f"t{number}": self.traversal() for number in range(rng.choice([0, 1, 2]))}
        self.earliest_s = -math.inf
        """No new record is older."""
        self._earlier = {}  # edge type -> its records

    @property
    def toml(self):
        lines = ["[graph]", 'name = "sim"', f"partitions = {self.partitions}", f"salt = {self.salt}"]
        lines.append(f'clock = "{self.clock}"')
        lines += ['history_retention = "1s"'] * self.trims_history
        for table, kinds in (("vertices", self.vertices), ("edges", self.edges)):
            for name, kind in kinds.items():
                lines += [f"[{table}.{name}]", *(f"{key} = {_toml(value)}" for key, value in kind.items())]
        return "\n".join(
            [*lines, "[queries]", *(f'{name} = "{text}"' for name, text in self.queries.items())]
        )

    def ids(self, vertex_type):
        return _IDS[self.vertices[vertex_type]["id"]][: self.vertex_count]

    def add_a_feature(self):
        """At the front of the file, and first by name, to disturb whatever depends on either."""
        kind = self.rng.choice([*self.vertices.values(), *self.edges.values()])
        kind["features"] = {f"a{9 - len(kind['features'])}": self._feature(), **kind["features"]}

    def list_a_value(self):
        """Updates have had the text all along. False if no category has room."""
        lists = [
            declared["values"]
            for kind in (*self.vertices.values(), *self.edges.values())
            for declared in kind["features"].values()
            if isinstance(declared, dict) and len(declared.get("values", _TEXTS)) < len(_TEXTS)
        ]
        if lists:
            values = self.rng.choice(lists)
            values.append(self.rng.choice([text for text in _TEXTS if text not in values]))
        return bool(lists)

    def query(self):
        rng = self.rng
        levels = [rng.choice(list(self.edges.values()))[rng.choice(["from", "to"])]]
        text, level = f"g.V('{levels[0]}').alias('l0')", 0
        strategies = rng.sample(STRATEGIES, 2)
        # From so few, hops often share a table, or differ in nothing but their filters.
        filters = {
            name: ["", "", self._filter(edge), self._filter(edge)] for name, edge in self.edges.items()
        }
        for _ in range(rng.randint(1, 3)):
            if rng.random() < 0.25:
                level = rng.randrange(len(levels))
                text += f".select('l{level}')"
            step, name, end = rng.choice(
                [
                    (step, name, edge[far])
                    for name, edge in self.edges.items()
                    for step, near, far in (("outV", "from", "to"), ("inV", "to", "from"))
                    if edge[near] == levels[level]
                ]
            )
            level = len(levels)
            levels.append(end)
            text += f".{step}('{name}'){self._filter_rng.choice(filters[name])}"
            text += f".sample({rng.choice(_FANOUTS)}).by({rng.choice(strategies)}).alias('l{level}')"
        return text

    def traversal(self):
        return random_traversal(self.rng, self.edges, self.rng.choice(["walks", "ppr"]))

    def records(self, count):
        return [
            self._edge_record() if self.rng.random() < 0.7 else self._vertex_record() for _ in range(count)
        ]

    def _draw_types(self):
        rng = self.rng
        self.vertices = {
            name: self._kind(id=rng.choice(["int", "string"])) for name in "AB"[: rng.randint(1, 2)]
        }
        self.edges = {name: self._edge() for name in "EF"[: rng.randint(1, 2)]}

    def _filter(self, edge):
        rng = self._filter_rng
        scalars = [
            each for each in edge["features"].items() if isinstance(each[1], dict) or "[" not in each[1]
        ]
        conditions, windows = rng.choice([(1, 0), (1, 0), (2, 0), (0, 1), (0, 1), (1, 1)])
        steps = [self._has(*rng.choice([("weight", None), *scalars * 3])) for _ in range(conditions)]
        steps += [f".last('{rng.choice(_WINDOWS)}')"] * windows
        return "".join(rng.sample(steps, len(steps)))

    def _has(self, field, declared):
        rng, tests = self._filter_rng, ["eq", "neq", "neq", "within"]
        if isinstance(declared, dict):
            values = declared.get("values", _TEXTS)
        else:
            values, tests = self._VALUES.get(declared, self._WEIGHTS), tests + _ORDERS
        test = rng.choice(tests)
        given = rng.choices(values, k=3 if test == "within" else 1)
        return f".has('{field}', {test}({', '.join(map(repr, given))}))"

    def _feature(self):
        rng = self.rng
        if self._CATEGORY_SHARE and rng.random() < self._CATEGORY_SHARE:
            return rng.choice(
                [
                    {"values": rng.sample(_TEXTS, rng.randint(1, 3))},
                    {"buckets": rng.choice([1, 3, self._MOST_BUCKETS])},
                ]
            )
        return rng.choice(list(self._VALUES))

    def _kind(self, **keys):
        rng = self.rng
        features = {name: self._feature() for name in rng.sample("xyz", rng.choice([0, 0, 1, 2]))}
        return (
            keys | {"features": features} | ({"ttl": "20s"} if self.changing and rng.random() < 0.4 else {})
        )

    def _edge(self):
        rng = self.rng
        ends = {end: rng.choice(list(self.vertices)) for end in ("from", "to")}
        identities = [{}, {}, {"id": "int"}, {"id": "string"}] + [{"kind": "state"}] * 4 * self.changing
        return self._kind(**ends, directed=rng.random() < 0.7, **rng.choice(identities))

    def _common(self, kind, may_delete):
        rng = self.rng
        time_s = max(self.earliest_s, self.now_s - rng.choice([0, 0, 1, 2, 5, 19, 20, 25]))
        record = {"time": time_s + rng.choice([0, 0, 0, 0.000001])}
        if may_delete and rng.random() < 0.25:
            return record | {"delete": True}
        sent = [
            (name, _TEXTS if isinstance(declared, dict) else self._VALUES[declared])
            for name, declared in kind["features"].items()
            if rng.random() < (0.2 if "00]" in declared else 0.7)
        ]
        return record | {"features": {name: rng.choice(values) for name, values in sent}}

    def _vertex_record(self):
        name, kind = self.rng.choice(list(self.vertices.items()))
        return {"vertex": name, "id": self.rng.choice(self.ids(name))} | self._common(kind, self.changing)

    def _edge_record(self):
        rng = self.rng
        name, kind = rng.choice(list(self.edges.items()))
        sources, destinations = self.ids(kind["from"]), self.ids(kind["to"])
        # A few hubs overflow their reservoirs, and their edges meet again with other contents.
        src, dst = (rng.choice(ids[: rng.choice([2, len(ids)])]) for ids in (sources, destinations))
        record = {"edge": name, "src": src, "dst": dst} | self._common(kind, kind.get("kind") == "state")
        if "id" in kind:
            record["id"] = rng.choice(_IDS[kind["id"]][: rng.choice([1, 8])])
        earlier = self._earlier.setdefault(name, [])
        if self._REVISED_SHARE and earlier and rng.random() < self._REVISED_SHARE:
            # Another record of one edge, which may pass a filter that the first failed, or the other way round.
            first = rng.choice(earlier[-20:])
            record |= {key: first[key] for key in ("src", "dst", "id") if key in first}
            if kind.get("kind") != "state":
                record["time"] = max(first["time"], self.earliest_s)
        earlier.append(record)
        return record | ({"weight": rng.choice(self._WEIGHTS)} if rng.random() < 0.6 else {})


class ModelScenario(Scenario):
    """For models of the whole graph. Their bound grows with the largest output, so a huge value would hide errors."""

    _VALUES = {  # noqa: RUF012
        "float32": [0.0, 0.1, -2.5, 1.0, 0.7],
        "int64": [0, -1, 2, 3],
        "float16[3]": [[0.0, 0.0, 0.0], [0.5, 1.0, -2.0], [-1.0, 0.25, 1.5]],
        "float32[20]": [[0.0] * 20, [0.25] * 20, [0.25] * 19 + [3.0], [-1.0, 0.5] * 10],
    }
    _WEIGHTS, _TRIMMING_SHARE = (0, -1, 1, 0.5, 3), 0
    _MOST_BUCKETS, _REVISED_SHARE = 4, 0

    def __init__(self, rng, changing):
        """It has no sampling query, since those would take most of the time. One in four has a walk or PageRank."""
        super().__init__(rng, changing)
        self.queries = {"t0": self.traversal()} if rng.random() < 0.25 else {}

    def add_a_type(self):
        """Its updates move the event clock, and a later model may use it."""
        if self.rng.random() < 0.5:
            self.vertices[f"V{len(self.vertices)}"] = self._kind(id=self.rng.choice(["int", "string"]))
        self.edges[f"D{len(self.edges)}"] = self._edge()


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
