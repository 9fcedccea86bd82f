"""The oracle's whole graph, as a GNN takes it, in plain Python, from the public contract alone.

A relation here is PyG's: (the source type, an edge type or `rev_` and one, the target type).
"""

from typing import NamedTuple

from tests.oracle_traversals import TraversalOracle, _time_order


class WholeGraph(NamedTuple):
    ids: dict  # vertex type -> the ID of each row
    x: dict  # vertex type -> a list of numbers for each row
    edges: dict  # relation -> [(the source's row, the target's row, weight)], each target's in time order


class WholeGraphOracle(TraversalOracle):
    def whole_graph(self, relations, features):
        """`features` names those that make up each type's `x`. With none, it is a column of ones."""
        live = {relation: list(self._live_edges(*relation)) for relation in relations}
        ids = {name: self._featured(name) for source, _, target in relations for name in (source, target)}
        for (source, _, target), edges in live.items():
            ids[source] |= {edge[0] for edge in edges}
            ids[target] |= {edge[1] for edge in edges}
        rows = {name: {vertex: row for row, vertex in enumerate(sorted(own))} for name, own in ids.items()}
        return WholeGraph(
            {name: list(own) for name, own in rows.items()},
            {name: [self._x(name, vertex, features.get(name)) for vertex in rows[name]] for name in rows},
            {
                (source, name, target): [(rows[source][a], rows[target][b], weight) for a, b, weight in edges]
                for (source, name, target), edges in live.items()
            },
        )

    def _live_edges(self, source, name, target):
        edge = name.removeprefix("rev_")
        ways = self._ways(edge, "in" if edge == name else "out")
        (way,) = [way for way in ways if (way.neighbor_type, way.center_type) == (source, target)]
        for center in [place[2] for place in self._edges if place[:2] == (edge, way.sides)]:
            for step in sorted(self._live(way, center), key=_time_order):
                yield step.to[1], center, step.edge.weight

    def _featured(self, name):
        return {place[1] for place in self._values if place[0] == name and self._value(*place) is not None}

    def _x(self, name, vertex, chosen):
        row = []
        for each in chosen or ():
            feature = self._features["vertex", name][each]
            value = feature.unpack(self._value(name, vertex, each))
            row += [value] if feature.scalar else value
        return row or [1.0]
