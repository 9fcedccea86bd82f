"""What every answer must be, in plain Python, from the public contract and docs/sampling.md alone.

It shares no code with the product, so that the two cannot be wrong in the same way.
"""

import ast
import functools
import math
import operator
import re
import struct
import tomllib
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

MASK = 2**64 - 1
US_PER_TIME_UNIT = {"s": 10**6, "ms": 10**3, "us": 1, "ns": Fraction(1, 1000)}
US_PER_DURATION_UNIT = {"s": 10**6, "m": 60 * 10**6, "h": 3600 * 10**6, "d": 86400 * 10**6}
STRUCT_CODES = {"float32": "f", "float16": "e", "int64": "q"}
STRATEGIES = {name.lower(): name for name in ("Random", "TopK", "EdgeWeight", "TimeDecay")}
COMPARISONS = {
    **{"eq": operator.eq, "within": operator.eq, "neq": operator.ne},
    **{"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le},
}
_TEXT = r"""'[^']*'|"[^"]*\""""
_STEP = re.compile(rf"\.\s*(\w+)\s*\(((?:{_TEXT}|\((?:{_TEXT}|[^)])*\)|[^)])*)\)")


def signed(word):
    return word - 2**64 if word >> 63 else word


def float32(value):
    return struct.unpack("<f", struct.pack("<f", value))[0]


def _sip_round(a, b, c, d):
    def rotate(word, bits):
        return (word << bits | word >> 64 - bits) & MASK

    a, c = (a + b) & MASK, (c + d) & MASK
    b, d = rotate(b, 13) ^ a, rotate(d, 16) ^ c
    c, a = (c + b) & MASK, (rotate(a, 32) + d) & MASK
    return a, rotate(b, 17) ^ c, rotate(c, 32), rotate(d, 21) ^ a


@functools.lru_cache(maxsize=2**20)
def sip(data):
    a, b, c, d = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    padded = data + bytes(7 - len(data) % 8) + bytes([len(data) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        a, b, c, d = _sip_round(a, b, c, d ^ word)
        a ^= word
    c ^= 0xFF
    for _ in range(3):
        a, b, c, d = _sip_round(a, b, c, d)
    return a ^ b ^ c ^ d


def chain(*words, start=0):
    x = start
    for word in words:
        x = ((x ^ word & MASK) + 0x9E3779B97F4A7C15) & MASK
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & MASK
        x = (x ^ x >> 27) * 0x94D049BB133111EB & MASK
        x ^= x >> 31
    return x


def key_of(identifier):
    return signed(sip(identifier.encode())) if isinstance(identifier, str) else identifier


def shard_of(key, shards):
    return (chain(2, key) >> 32) * shards >> 32


def duration_us(text):
    return round(Fraction(text[:-1].strip()) * US_PER_DURATION_UNIT[text[-1]])


class Feature:
    def __init__(self, declared):
        dtype, length = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", declared).groups()
        self.scalar = length is None
        self.format = struct.Struct(f"<{length or 1}{STRUCT_CODES[dtype]}")

    def pack(self, value):
        return self.format.pack(*([value] if self.scalar else value))

    def unpack(self, data):
        values = self.format.unpack(data or bytes(self.format.size))
        return values[0] if self.scalar else list(values)

    def comparable(self, data):
        return self.unpack(data)


class Category:
    scalar, format = True, struct.Struct("<Q")

    def __init__(self, values=(), buckets=None):
        self._numbers = {self.pack(text): number for number, text in enumerate(values, 1)}
        self._buckets = buckets

    def pack(self, text):
        return self.format.pack(sip(text.encode()))

    def unpack(self, data):
        if data and self._buckets:
            return 1 + int.from_bytes(data, "little") % self._buckets
        return self._numbers.get(data, 0)

    def comparable(self, data):
        """Two texts differ even where they get one number."""
        return data


def _feature(declared):
    return Category(**declared) if isinstance(declared, dict) else Feature(declared)


WEIGHT = Feature("float32")


class Edge(NamedTuple):
    """Of two records of one edge, the greater tuple wins."""

    time_us: int
    delete: bool
    weight: float
    canonical: bytes
    id: int | str | None
    sent: tuple  # (name, bytes), by name


class Hop(NamedTuple):
    parent: int | None
    edge: str
    direction: str
    center_type: str
    neighbor_type: str
    sides: int
    fanout: int = 0
    strategy: str = "Random"
    half_life_us: int = 0
    conditions: frozenset = frozenset()  # (field, test, frozenset of values)
    window_us: int | None = None

    @property
    def table(self):
        return self.edge, self.sides, self.strategy, self.half_life_us, self.conditions, self.window_us


class Oracle:
    def __init__(self, graph_toml):
        file = tomllib.loads(graph_toml)
        self.salt = file.get("graph", {}).get("salt", 0)
        self.clock_us = None
        self._us_per_unit = US_PER_TIME_UNIT[file.get("graph", {}).get("time_unit", "s")]
        self._queries = file.get("queries", {})
        self._types = {"vertex": file.get("vertices", {}), "edge": file.get("edges", {})}
        self._features, self._ttl_us = {}, {}
        for kind, types in self._types.items():
            for name, declared in types.items():
                features = declared.get("features", {})
                self._features[kind, name] = {f: _feature(features[f]) for f in sorted(features)}
                self._ttl_us[kind, name] = duration_us(declared["ttl"]) if "ttl" in declared else None
        self._newest_us = -math.inf
        self._edges = defaultdict(dict)  # (edge type, sides, center) -> identity -> Edge
        self._values = {}  # (vertex type, ID, feature) -> (time, bytes)
        self._deleted_us = {}
        self._name_expiry_us = defaultdict(dict)  # vertex type -> ID -> when its last mention expires
        self._ranked = defaultdict(dict)  # (edge type, sides, center) -> ranking -> [(neighbor, Edge)]

    def add_all(self, records):
        for record in records:
            self.add(record)

    def add(self, record):
        time_us = record["time_us"] if "time_us" in record else self._to_us(record["time"])
        self._newest_us = max(self._newest_us, time_us)
        (self._add_edge if "edge" in record else self._add_vertex)(record, time_us)

    def answer(self, query_name, seeds, disjoint=False, text=None):
        seed_type, hops = self._parse(text or self._queries[query_name])
        rows = {name: {} for name in [seed_type, *(hop.neighbor_type for hop in hops)]}

        def row(vertex_type, vertex):
            return rows[vertex_type].setdefault(vertex, len(rows[vertex_type]))

        # A vertex is (its copy, its ID); without `disjoint` there is one copy.
        asked = [(n if disjoint else 0, self._vertex_id(seed_type, seed)) for n, seed in enumerate(seeds)]
        seed_index = [row(seed_type, vertex) for vertex in asked]
        reached, answers = {None: dict.fromkeys(asked)}, []
        for number, hop in enumerate(hops):
            found = [
                (center, (center[0], neighbor), edge)
                for center in reached[hop.parent]
                for neighbor, edge in self._sample(hop, center[1])
            ]
            reached[number] = dict.fromkeys(neighbor for _, neighbor, _ in found)
            answer = {
                "edge": hop.edge,
                "direction": hop.direction,
                "parent": hop.parent,
                "center_type": hop.center_type,
                "neighbor_type": hop.neighbor_type,
                "center": [row(hop.center_type, center) for center, _, _ in found],
                "neighbor": [row(hop.neighbor_type, neighbor) for _, neighbor, _ in found],
            }
            answers.append(answer | self._edge_columns(hop.edge, [edge for _, _, edge in found]))
        return {
            "query": query_name,
            "seed_type": seed_type,
            "seed_index": seed_index,
            "pending": 0,
            "vertices": {name: self._vertex_columns(name, found, disjoint) for name, found in rows.items()},
            "hops": answers,
        }

    def cache_rows(self, query_name, shard, shards, text=None):
        """The (table, key) pairs that one shard's cache must hold for the query."""
        seed_type, hops = self._parse(text or self._queries[query_name])

        def is_own(vertex):
            return shard_of(key_of(vertex), shards) == shard

        levels = {None: (seed_type, set(filter(is_own, self._name_expiry_us[seed_type])))}
        for number, hop in enumerate(hops):
            found = {
                neighbor for center in levels[hop.parent][1] for neighbor, _ in self._sample(hop, center)
            }
            levels[number] = (hop.neighbor_type, found)
        seed_tables = {seed_type, *(hop.table for hop in hops if hop.parent is None)}
        held = set()

        def need(table, vertex, filled):
            if filled or table not in seed_tables or not is_own(vertex):
                held.add((table, key_of(vertex)))

        for level, (vertex_type, vertices) in levels.items():
            for vertex in vertices:
                if self._features["vertex", vertex_type] or self._has_names(vertex_type):
                    need(vertex_type, vertex, self._has_vertex_row(vertex_type, vertex))
                for hop in hops:
                    if hop.parent == level:
                        need(hop.table, vertex, bool(self._sample(hop, vertex)))
        return held

    def _to_us(self, time):
        exact = Fraction(time) * self._us_per_unit if isinstance(time, float) else time * self._us_per_unit
        return round(exact) if isinstance(time, float) else math.floor(exact)

    def _has_names(self, vertex_type):
        return self._types["vertex"][vertex_type].get("id") == "string"

    def _vertex_id(self, vertex_type, given):
        return str(given) if self._has_names(vertex_type) else int(given)

    def _mention(self, vertex_type, given, record, expiry_us):
        vertex, known = self._vertex_id(vertex_type, given), self._name_expiry_us[vertex_type]
        known[vertex] = max(known.get(vertex, -math.inf), -math.inf if record.get("delete") else expiry_us)
        return vertex

    def _expiry_us(self, kind, name, time_us):
        return time_us + (self._ttl_us[kind, name] or math.inf)

    def _now_us(self):
        return self._newest_us if self.clock_us is None else self.clock_us

    def _sent(self, kind, name, record):
        given = {} if record.get("delete") else record.get("features") or {}
        features = self._features[kind, name]
        return {f: features[f].pack(given[f]) for f in sorted(given) if given[f] is not None}

    def _add_vertex(self, record, time_us):
        name = record["vertex"]
        vertex = self._mention(name, record["id"], record, self._expiry_us("vertex", name, time_us))
        if record.get("delete"):
            self._deleted_us[name, vertex] = max(self._deleted_us.get((name, vertex), time_us), time_us)
        for feature, data in self._sent("vertex", name, record).items():
            place, value = (name, vertex, feature), (time_us, data)
            self._values[place] = max(self._values.get(place, value), value)

    def _add_edge(self, record, time_us):
        name, delete = record["edge"], bool(record.get("delete"))
        declared, expiry_us = self._types["edge"][name], self._expiry_us("edge", name, time_us)
        src = self._mention(declared["from"], record["src"], record, expiry_us)
        dst = self._mention(declared["to"], record["dst"], record, expiry_us)
        sent = self._sent("edge", name, record)
        canonical = b"".join(
            b"\1" + sent[f] if f in sent else bytes(1 + feature.format.size)
            for f, feature in self._features["edge", name].items()
        )
        weight = 1.0 if delete or record.get("weight") is None else float32(record["weight"]) + 0.0
        edge_id = {"int": int, "string": str}[declared["id"]](record["id"]) if "id" in declared else None
        edge = Edge(time_us, delete, weight, canonical, edge_id, tuple(sent.items()))
        if declared.get("kind") == "state":
            identity = ()
        else:
            identity = (time_us, edge_id) if "id" in declared else (time_us, weight, canonical)
        symmetric = not declared.get("directed", True) and declared["from"] == declared["to"]
        for sides, center, neighbor in ((1, src, dst), (2, dst, src)):
            place = (name, 3 if symmetric else sides, center)
            edges = self._edges[place]
            edges[neighbor, identity] = max(edges.get((neighbor, identity), edge), edge)
            self._ranked.pop(place, None)

    def _parse(self, text):
        steps = [
            (step.lower(), [argument.strip().strip("'\"") for argument in arguments.split(",")], arguments)
            for step, arguments in _STEP.findall(text)
        ]
        seed_type, hops, level, aliases = steps[0][1][0], [], None, {}
        for step, (first, *rest), whole in steps[1:]:
            if step == "alias":
                aliases[first] = level
            elif step == "select":
                level = aliases[first]
            elif step in ("outv", "inv"):
                center_type = seed_type if level is None else hops[level].neighbor_type
                hops.append(self._hop(level, first, step[:-1], center_type))
                level = len(hops) - 1
            elif step == "has":
                call = ast.parse(whole.strip(), mode="eval").body.elts[1]
                condition = first, call.func.id.lower(), frozenset(map(ast.literal_eval, call.args))
                hops[-1] = hops[-1]._replace(conditions=hops[-1].conditions | {condition})
            elif step == "last":
                hops[-1] = hops[-1]._replace(window_us=duration_us(first))
            elif step == "sample":
                hops[-1] = hops[-1]._replace(fanout=int(first))
            elif step == "by":
                half_life_us = duration_us(rest[0]) if rest else 0
                hops[-1] = hops[-1]._replace(strategy=STRATEGIES[first.lower()], half_life_us=half_life_us)
            else:
                assert step == "values", f"the oracle does not know the step {step}"
        return seed_type, hops

    def _hop(self, parent, edge, direction, center_type):
        declared = self._types["edge"][edge]
        if declared.get("directed", True):
            sides = 1 if direction == "out" else 2
        else:
            sides = (declared["from"] == center_type) + 2 * (declared["to"] == center_type)
        return Hop(parent, edge, direction, center_type, declared["from" if sides == 2 else "to"], sides)

    def _sample(self, hop, center):
        place, ranking = (hop.edge, hop.sides, center), (hop.table, self.salt)
        if ranking not in self._ranked[place]:
            start = chain(self.salt, sip(hop.edge.encode()), hop.sides, key_of(center))
            edges = [
                (neighbor, edge)
                for (neighbor, _), edge in self._edges.get(place, {}).items()
                if not edge.delete
                and (hop.strategy != "EdgeWeight" or edge.weight > 0)
                and all(self._meets(hop.edge, edge, *condition) for condition in hop.conditions)
            ]
            edges.sort(key=lambda pair: self._rank(hop, start, *pair), reverse=True)
            self._ranked[place][ranking] = edges
        now_us, taken = self._now_us(), []
        for neighbor, edge in self._ranked[place][ranking]:
            if len(taken) == hop.fanout:
                break
            is_recent = hop.window_us is None or edge.time_us > now_us - hop.window_us
            if is_recent and self._expiry_us("edge", hop.edge, edge.time_us) > now_us:
                taken.append((neighbor, edge))
        return taken

    def _meets(self, name, edge, field, test, values):
        """A query's value is rounded to the field's type, as it would be in an update."""
        feature = WEIGHT if field == "weight" else self._features["edge", name][field]
        data = WEIGHT.pack(edge.weight) if field == "weight" else dict(edge.sent).get(field)
        return data is not None and any(
            COMPARISONS[test](feature.comparable(data), feature.comparable(feature.pack(value)))
            for value in values
        )

    def _rank(self, hop, start, neighbor, edge):
        if self._types["edge"][hop.edge].get("kind") == "state":
            words = []
        elif edge.id is not None:
            words = [edge.time_us, key_of(edge.id)]
        else:
            words = [edge.time_us, *struct.unpack("<I", struct.pack("<f", edge.weight))]
            words += [sip(part) for name, data in edge.sent for part in (name.encode(), data)]
        u = ((chain(key_of(neighbor), *words, start=start) >> 12) + 0.5) / 2**52
        if hop.strategy == "EdgeWeight":
            lead = draw = float32(math.log(edge.weight) - math.log(-math.log(u)))
        elif hop.strategy == "TimeDecay":
            draw = float32(-math.log(-math.log(u)))
            lead = edge.time_us + math.floor(draw * (hop.half_life_us / math.log(2)))
        else:
            draw = float32(u - 1)
            lead = edge.time_us if hop.strategy == "TopK" else draw
        id_order = edge.id or 0
        if isinstance(edge.id, str):
            id_order = struct.unpack("<32q", edge.id.encode().ljust(256, b"\0"))
        return lead, draw, edge.time_us, key_of(neighbor), id_order, edge.weight, edge.canonical

    def _edge_columns(self, name, edges):
        columns = {
            "time_us": [edge.time_us for edge in edges],
            "weight": [edge.weight for edge in edges],
            "features": {
                f: [feature.unpack(dict(edge.sent).get(f)) for edge in edges]
                for f, feature in self._features["edge", name].items()
            },
            "present": {f: [f in dict(edge.sent) for edge in edges] for f in self._features["edge", name]},
        }
        return columns | ({"id": [edge.id for edge in edges]} if "id" in self._types["edge"][name] else {})

    def _value(self, name, vertex, feature):
        time_us, data = self._values.get((name, vertex, feature), (-math.inf, None))
        if data is None or time_us <= self._deleted_us.get((name, vertex), -math.inf):
            return None
        return data if self._expiry_us("vertex", name, time_us) > self._now_us() else None

    def _has_vertex_row(self, name, vertex):
        if self._has_names(name) and self._name_expiry_us[name][vertex] > self._now_us():
            return True
        return any(self._value(name, vertex, f) is not None for f in self._features["vertex", name])

    def _vertex_columns(self, name, vertices, disjoint):
        features = self._features["vertex", name]
        values = {f: [self._value(name, vertex, f) for _, vertex in vertices] for f in features}
        columns = {
            "id": [vertex for _, vertex in vertices],
            "features": {f: [features[f].unpack(data) for data in values[f]] for f in features},
            "present": {f: [data is not None for data in values[f]] for f in features},
        }
        return columns | ({"batch": [copy for copy, _ in vertices]} if disjoint else {})


def assert_same(answer, expected):
    """Fail at the first place where a JSON answer differs from the oracle's. Floats compare as float32."""
    difference = _difference(answer, expected)
    assert difference is None, f"answer{difference}"


def _difference(got, expected):
    if isinstance(expected, dict) and isinstance(got, dict):
        if got.keys() != expected.keys():
            return f" has the keys {sorted(got)}, expected {sorted(expected)}"
        # Hops first: a wrong neighbor is the cause, and a wrong list of vertices only its effect.
        places = sorted(expected, key=lambda key: key != "hops")
    elif isinstance(expected, list) and isinstance(got, list):
        if len(got) != len(expected):
            return f" has {len(got)} items, expected {len(expected)}: {got!r:.200} against {expected!r:.200}"
        if got == expected and {*map(type, got), *map(type, expected)} in ({float}, {int}):
            return None  # wide features would take most of a test's time one by one
        places = range(len(expected))
    else:
        if type(expected) is float and type(got) in (int, float):
            same = float32(got) == float32(expected)
        else:
            same = type(got) is type(expected) and got == expected
        return None if same else f" is {got!r:.200}, expected {expected!r:.200}"
    for place in places:
        if (difference := _difference(got[place], expected[place])) is not None:
            return f"[{place!r}]{difference}"
    return None
