"""The oracle's walks and PageRank, in plain Python, from the public contract and docs/sampling.md alone.

A vertex here is (its type, its ID).
"""

import ast
import functools
import math
import struct
from collections import Counter
from fractions import Fraction
from itertools import accumulate, count
from typing import NamedTuple

from tests.oracle import Edge, Oracle, chain, duration_us, float32, key_of

ONE = 2**60
LARGEST_FLOAT32 = (2 - 2**-23) * 2.0**127
_PARAMETERS = {
    "walks": {"n": None, "length": 10, "time": None, "p": 1, "q": 1},
    "ppr": {"k": None, "alpha": 0.15, "epsilon": 1e-6},
}


class Way(NamedTuple):
    edge: str
    direction: str
    sides: int
    center_type: str
    neighbor_type: str


class Query(NamedTuple):
    types: list  # the seeds' type first
    ways: list
    parameters: dict
    bias: str  # in lower case
    half_life_us: int


class Step(NamedTuple):
    way: Way
    to: tuple
    edge: Edge


class TraversalOracle(Oracle):
    def answer(self, query_name, seeds, disjoint=False, text=None):
        """The JSON answer to a ppr query, or to one with hops."""
        text = text or self._queries[query_name]
        if ".ppr(" not in text:
            return super().answer(query_name, seeds, disjoint, text)
        query = self._query(text)
        steps_from, seeds = self._steps_from(query), self._seeds(query, seeds)
        scores = [pagerank(steps_from, seed, query) for seed in seeds]
        chosen = [[seed, *_best(each, seed, query)] for seed, each in zip(seeds, scores, strict=True)]
        rows = {name: {} for name in query.types}  # type -> (copy, ID) -> row
        others = [(copy, vertex) for copy, vertices in enumerate(chosen) for vertex in vertices[1:]]
        for copy, (name, vertex) in [*enumerate(seeds), *others]:
            rows[name][copy, vertex] = len(rows[name])
        return {
            "query": query_name,
            "seed_type": query.types[0],
            "seed_index": list(range(len(seeds))),
            "pending": 0,
            "vertices": {
                name: self._vertex_columns(name, found, disjoint=True)
                | {"score": [scores[copy][name, vertex] for copy, vertex in found]}
                for name, found in rows.items()
            },
            "hops": [self._edges_among(way, steps_from, chosen, rows) for way in query.ways],
        }

    def walks(self, query_name, seeds, start_us=None, salt=None, text=None):
        """The JSON answer to a walks query. `start_us` has a time for each seed."""
        query = self._query(text or self._queries[query_name])
        steps_from, salt = self._steps_from(query), self.salt if salt is None else salt
        walks = [
            walk(steps_from, seed, after_us, chain(salt, 5, key_of(seed[1]), number), query)
            for seed, after_us in zip(self._seeds(query, seeds), start_us or [None] * len(seeds), strict=True)
            for number in range(query.parameters["n"])
        ]
        visits = [visit for each in walks for visit in each]
        shown = str if any(map(self._has_names, query.types)) else int
        return {
            "offsets": list(accumulate(map(len, walks), initial=0)),
            "types": query.types,
            "id": [shown(vertex) for (_, vertex), _ in visits],
            "type": [query.types.index(name) for (name, _), _ in visits],
            "time_us": [time_us for _, time_us in visits],
        }

    def _seeds(self, query, seeds):
        return [(query.types[0], self._vertex_id(query.types[0], seed)) for seed in seeds]

    def _query(self, text):
        calls, node = [], ast.parse(text, mode="eval").body
        while isinstance(node, ast.Call):
            named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in node.keywords}
            calls.insert(0, (node.func.attr.lower(), list(map(ast.literal_eval, node.args)), named))
            node = node.func.value
        (_, (seed_type,), _), (step, edges, _), (method, given, named), *rest = calls
        bias, *half_life = rest[0][1] if rest else ["Random"]
        parameters = _PARAMETERS[method] | dict(zip(_PARAMETERS[method], given, strict=False)) | named
        ways = [way for edge in sorted(edges) for way in self._ways(edge, step.removesuffix("v"))]
        reached = {seed_type}
        for _ in ways:
            reached |= {way.neighbor_type for way in ways if way.center_type in reached}
        ways = [way for way in ways if way.center_type in reached]
        types = list(dict.fromkeys([seed_type, *(way.neighbor_type for way in ways)]))
        return Query(types, ways, parameters, bias.lower(), sum(map(duration_us, half_life)))

    def _ways(self, edge, direction):
        declared = self._types["edge"][edge]
        source, destination, directed = declared["from"], declared["to"], declared.get("directed", True)
        if not directed and source == destination:
            return [Way(edge, "in" if direction == "in" else "out", 3, source, source)]
        ways = [Way(edge, "out", 1, source, destination), Way(edge, "in", 2, destination, source)]
        return [way for way in ways if not directed or direction in (way.direction, "both")]

    def _steps_from(self, query):
        """A function that gives a vertex's live edges: way after way, and each way in time order."""

        @functools.cache
        def steps_from(vertex):
            ways = [way for way in query.ways if way.center_type == vertex[0]]
            return [step for way in ways for step in sorted(self._live(way, vertex[1]), key=_time_order)]

        return steps_from

    def _live(self, way, center):
        for (neighbor, _), edge in self._edges.get((way.edge, way.sides, center), {}).items():
            if not edge.delete and self._expiry_us("edge", way.edge, edge.time_us) > self._now_us():
                yield Step(way, (way.neighbor_type, neighbor), edge)

    def _edges_among(self, way, steps_from, chosen, rows):
        parallel = {}  # (center's row, neighbor's row) -> edges, the newest first
        for copy, vertices in enumerate(chosen):
            for center in vertices:
                for step in reversed(steps_from(center)):
                    if step.way == way and (copy, step.to[1]) in rows[way.neighbor_type]:
                        ends = rows[center[0]][copy, center[1]], rows[step.to[0]][copy, step.to[1]]
                        parallel.setdefault(ends, []).append(step.edge)
        merged = [
            edges[0]._replace(weight=_finite_float32(_sum(edge.weight for edge in edges)))
            for edges in parallel.values()
        ]
        return {
            "edge": way.edge,
            "direction": way.direction,
            "parent": None,
            "center_type": way.center_type,
            "neighbor_type": way.neighbor_type,
            "center": [center for center, _ in parallel],
            "neighbor": [neighbor for _, neighbor in parallel],
        } | self._edge_columns(way.edge, merged)


def _time_order(step):
    edge = step.edge
    id_order = edge.id or 0
    if isinstance(edge.id, str):
        id_order = struct.unpack("<32q", edge.id.encode().ljust(256, b"\0"))
    return edge.time_us, key_of(step.to[1]), id_order, edge.weight, edge.canonical


def _sum(floats):
    """One by one. Since Python 3.12, `sum` is more exact than that."""
    total = 0.0
    for each in floats:
        total += each
    return total


def _finite_float32(value):
    return float32(max(-LARGEST_FLOAT32, min(value, LARGEST_FLOAT32)))


def walk(steps_from, seed, after_us, walk_hash, query):
    """Its visits, each as (vertex, the time of the edge that led there)."""
    _, length, time, p, q = query.parameters.values()
    visits = [(seed, 0)]
    for number in range(length):
        candidates = steps_from(visits[-1][0])
        if time is not None and after_us is not None:
            sign = {"forward": 1, "backward": -1}[time]
            candidates = [step for step in candidates if sign * (step.edge.time_us - after_us) > 0]
        if not any(step.edge.weight > 0 or query.bias != "edgeweight" for step in candidates):
            break
        propose = _PROPOSERS[query.bias](candidates, query)
        for trial in count():
            u = functools.partial(_uniform, walk_hash, number, trial)
            step = propose(u)
            if number == 0 or len(candidates) == 1:
                break
            previous = visits[-2][0]
            is_near = any(other.to == step.to for other in steps_from(previous))
            factor = 1 / p if step.to == previous else 1 if is_near else 1 / q
            if u(0) * max(1, 1 / p, 1 / q) < factor:
                break
        after_us = step.edge.time_us
        visits.append((step.to, after_us))
    return visits


def _uniform(walk_hash, step, trial, part):
    return (chain(step << 48 | trial << 16 | part, start=walk_hash) >> 12) / 2**52


def _random(candidates, query):
    return lambda u: candidates[math.floor(u(1) * len(candidates))]


def _edge_weight(candidates, query):
    # Every float32 is a whole multiple of 2^-149, so these sums are exact.
    sums = list(accumulate(int(max(step.edge.weight, 0) * 2.0**149) for step in candidates))

    def propose(u):
        target = math.floor(Fraction(u(1)) * sums[-1])
        return next(step for step, total in zip(candidates, sums, strict=True) if total > target)

    return propose


def _linear(candidates, query):
    def propose(u):
        n = len(candidates)
        numbers = [number for number in (math.floor(u(1) * n), math.floor(u(2) * (n + 1))) if number < n]
        return candidates[max(numbers, key=lambda number: (candidates[number].edge.time_us, number))]

    return propose


def _time_decay(candidates, query):
    newest_us = max(step.edge.time_us for step in candidates)

    def age(step):
        return float(newest_us - step.edge.time_us) * (1 / float(query.half_life_us))

    bands = []  # (level, its edges from the newest)
    for way in query.ways:
        steps, first = [step for step in reversed(candidates) if step.way == way], 0
        while band := steps[first : max(1, 4 * first)]:
            if (level := math.floor(age(band[0]))) <= 128:
                bands.append((level, band))
            first = max(1, 4 * first)
    sums = list(accumulate(len(band) * 2.0**-level for level, band in bands))

    def propose(u):
        for j in count():
            target = u(3 * j + 1) * sums[-1]
            level, band = next(each for each, total in zip(bands, sums, strict=True) if total > target)
            step = band[math.floor(u(3 * j + 2) * len(band))]
            if 1 - u(3 * j + 3) <= 2.0 ** (level - age(step)):
                return step

    return propose


_PROPOSERS = {"random": _random, "edgeweight": _edge_weight, "linear": _linear, "timedecay": _time_decay}


def pagerank(steps_from, seed, query):
    """The score of each vertex that Forward Push reaches."""
    _, alpha, epsilon = query.parameters.values()
    limit = math.floor(epsilon * 2.0**60)
    kept, residuals, pushing = Counter(), Counter({seed: ONE}), [seed]
    while pushing:
        for vertex, residual in [(vertex, residuals.pop(vertex)) for vertex in pushing]:
            own = math.floor(float(residual) * alpha)
            kept[vertex] += own
            rest = residual - own
            for to, share in _shares(rest, steps_from(vertex), query.bias) or [(seed, rest)]:
                residuals[to] += share
        pushing = [vertex for vertex, r in residuals.items() if r > limit * max(1, len(steps_from(vertex)))]
    return {
        vertex: float32((kept[vertex] + math.floor(float(residuals[vertex]) * alpha)) / ONE)
        for vertex in [*kept, *residuals]
    }


def _shares(rest, steps, bias):
    if bias == "random":
        return [(step.to, rest // len(steps)) for step in steps]
    steps = [step for step in steps if step.edge.weight > 0]
    total = _sum(step.edge.weight for step in steps)
    return [(step.to, math.floor(float(rest) / total * step.edge.weight)) for step in steps]


def _best(scores, seed, query):
    others = [vertex for vertex, score in scores.items() if score > 0 and vertex != seed]
    others.sort(key=lambda vertex: (-scores[vertex], key_of(vertex[1]), query.types.index(vertex[0])))
    return others[: query.parameters["k"]]
