"""Checks a query against a schema and decomposes it into one-hop queries."""

from typing import Literal

from msgspec.structs import replace

from helios import limits
from helios.errors import InvalidInput, shown
from helios.query.filters import FILTER_STEPS, plan_filters
from helios.query.model import STRATEGIES, Hop, Plan, ReservoirSpec
from helios.query.steps import Steps
from helios.query.syntax import Step, Token
from helios.query.traversal import is_traversal, plan_traversal, sides_followed
from helios.schema.model import SIDE_NAMES, SOURCE, EdgeType, Schema


def plan_query(text: str, schema: Schema) -> Plan:
    return _Planner(text, schema).plan()


class _Planner:
    def __init__(self, text: str, schema: Schema) -> None:
        self._steps, self._schema = Steps(text), schema
        self._hops: list[Hop] = []
        self._reservoirs: list[ReservoirSpec] = []
        self._level_types: list[str] = []
        self._level_sizes = [1]

    def plan(self) -> Plan:
        self._level_types.append(self._seed_type(self._steps.take("V")))
        if is_traversal(self._steps):
            (seed_type,) = self._level_types
            return Plan(seed_type, (), (), (), plan_traversal(self._steps, self._schema, seed_type))
        level = 0
        aliases: dict[str, int] = {}
        while self._steps.left:
            if any(map(self._steps.is_next, FILTER_STEPS)):
                raise self._misplaced(self._steps.left[0].name)
            step = self._steps.take("outV", "inV", "alias", "select", "values")
            name = step.name.value.lower()
            if name == "values":
                self._steps.arguments(step)
                self._steps.end(".values")
            elif name == "alias":
                (alias,) = self._steps.arguments(step, "text")
                if aliases.setdefault(alias.value, level) != level:
                    raise self._steps.error(alias, f"the alias {shown(alias.value)} is already in use")
            elif name == "select":
                level = aliases[self._steps.known(self._steps.arguments(step, "text")[0], "alias", aliases)]
            else:
                self._add_hop(step, "out" if name == "outv" else "in", level)
                level = len(self._hops)
        if not self._hops:
            raise self._steps.error_at_end("expected a hop: .outV('Edge').sample(10)")
        kinds = [self._schema.vertices[name] for name in dict.fromkeys(self._level_types)]
        with_rows = tuple(kind.name for kind in kinds if kind.features or kind.id == "string")
        return Plan(self._level_types[0], tuple(self._hops), tuple(self._reservoirs), with_rows)

    def _misplaced(self, name: Token) -> InvalidInput:
        return self._steps.error(
            name,
            f"{name.value.lower()} chooses among a hop's edges, so it goes between outV or inV and sample: "
            ".outV('Edge').has('weight', gt(1)).last('7d').sample(10)",
        )

    def _seed_type(self, step: Step) -> str:
        if len(step.arguments) > 1 and (step.arguments[1].kind, step.arguments[1].value.upper()) != (
            "word",
            "ID",
        ):
            raise self._steps.error(step.arguments[1], "expected the word ID; seeds come with each request")
        kinds = ("text", "word") if len(step.arguments) > 1 else ("text",)
        return self._steps.known(self._steps.arguments(step, *kinds)[0], "vertex type", self._schema.vertices)

    def _add_hop(self, step: Step, direction: Literal["out", "in"], level: int) -> None:
        if len(self._hops) == limits.MAX_HOPS:
            raise self._steps.error(step.name, f"a query can have up to {limits.MAX_HOPS} hops")
        for other in step.arguments[1:2]:
            raise self._steps.error(other, "expected one edge type; only ppr and walks can follow several")
        (name,) = self._steps.arguments(step, "text")
        edge = self._schema.edges[self._steps.known(name, "edge type", self._schema.edges)]
        center_type = self._level_types[level]
        sides = self._sides(name, edge, direction, center_type)
        filters = plan_filters(self._steps, edge)
        fanout = self._fanout(self._steps.take("sample"), edge, level)
        strategy = self._steps.strategy(STRATEGIES)
        table = self._table(ReservoirSpec(edge.name, sides, *strategy, fanout, *filters))
        neighbor_type = edge.destination if sides == SOURCE else edge.source
        parent = level - 1 if level else None
        self._hops.append(Hop(edge.name, direction, parent, center_type, neighbor_type, fanout, table))
        self._level_types.append(neighbor_type)

    def _sides(self, name: Token, edge: EdgeType, direction: str, center_type: str) -> int:
        sides = sides_followed(edge, direction, center_type)
        if not sides:
            touching = sides_followed(edge, "both", center_type)
            hint = f"; use {'inV' if direction == 'out' else 'outV'}" if touching else ""
            raise self._steps.error(
                name,
                f"{edge.name} goes from {edge.source} to {edge.destination}, "
                f"so {direction}V cannot follow it from {center_type}{hint}",
            )
        if edge.sides is not None and sides & ~edge.sides:
            raise self._steps.error(
                name,
                f"this hop needs {edge.name} edges by their {SIDE_NAMES[sides]}, but the graph file sets "
                f'partition = "{SIDE_NAMES[edge.sides]}"; set it to "both", or remove it',
            )
        return sides

    def _fanout(self, step: Step, edge: EdgeType, level: int) -> int:
        (token,) = self._steps.arguments(step, "number")
        if token.value == "-1":
            raise self._steps.error(
                token,
                "a hop cannot take every edge, because each vertex's sample is kept ready in a row of bounded "
                f"size; the greatest fan-out is {limits.MAX_FANOUT}, and a vertex with fewer edges gives them all",
            )
        fanout = int(token.value) if token.value.isdigit() and len(token.value) < 10 else 0
        if not 1 <= fanout <= limits.MAX_FANOUT:
            raise self._steps.error(token, f"a fan-out is a whole number from 1 to {limits.MAX_FANOUT}")
        if fanout * (24 + limits.MAX_ID_BYTES + 8 * edge.feature_words) > limits.MAX_ROW_BYTES:
            raise self._steps.error(
                token, f"{fanout} such edges take more than {limits.MAX_ROW_BYTES >> 20} MiB"
            )
        self._level_sizes.append(self._level_sizes[level] * fanout)
        if sum(self._level_sizes[1:]) > limits.MAX_ANSWER_EDGES:
            raise self._steps.error(
                token, f"one seed could reach more than {limits.MAX_ANSWER_EDGES:,} edges"
            )
        return fanout

    def _table(self, wanted: ReservoirSpec) -> int:
        """Hops that differ only in fan-out share a table: a smaller sample is the start of a larger one."""
        for table, spec in enumerate(self._reservoirs):
            if replace(spec, size=wanted.size) == wanted:
                self._reservoirs[table] = replace(spec, size=max(spec.size, wanted.size))
                return table
        self._reservoirs.append(wanted)
        return len(self._reservoirs) - 1
