"""Checks a query against a schema and decomposes it into one-hop queries."""

from collections.abc import Iterable
from typing import Any, Literal

from msgspec.structs import replace

from helios import limits
from helios.errors import InvalidInput, shown, suggest
from helios.query.model import STRATEGIES, Hop, Plan, ReservoirSpec, Strategy
from helios.query.syntax import Step, Token, error_at, parse_steps
from helios.schema.durations import parse_duration
from helios.schema.model import BOTH, DESTINATION, SIDE_NAMES, SOURCE, EdgeType, Schema

_FORMS = {
    "V": "V('Type') or V('Type', ID)",
    "outV": "outV('Edge')",
    "inV": "inV('Edge')",
    "sample": "sample(fan-out)",
    "by": "by('Strategy') or by('TimeDecay', '7d')",
    "alias": "alias('name')",
    "select": "select('name')",
    "values": "values",
}
_STEPS = {name.lower(): name for name in _FORMS}


def plan_query(text: str, schema: Schema) -> Plan:
    return _Planner(text, schema).plan()


class _Planner:
    def __init__(self, text: str, schema: Schema) -> None:
        self._text, self._schema = text, schema
        self._steps = parse_steps(text)[::-1]
        self._hops: list[Hop] = []
        self._reservoirs: list[ReservoirSpec] = []
        self._level_types: list[str] = []
        self._level_sizes = [1]

    def plan(self) -> Plan:
        self._level_types.append(self._seed_type(self._take("V")))
        level = 0
        aliases: dict[str, int] = {}
        while self._steps:
            step = self._take("outV", "inV", "alias", "select", "values")
            name = _STEPS[step.name.value.lower()]
            if name == "values":
                self._arguments(step)
                if self._steps:
                    raise self._error(self._steps[-1].name, "nothing can follow .values")
            elif name == "alias":
                (alias,) = self._arguments(step, "text")
                if aliases.setdefault(alias.value, level) != level:
                    raise self._error(alias, f"the alias {shown(alias.value)} is already in use")
            elif name == "select":
                level = aliases[self._known(self._arguments(step, "text")[0], "alias", aliases)]
            else:
                self._add_hop(step, "out" if name == "outV" else "in", level)
                level = len(self._hops)
        if not self._hops:
            raise error_at(self._text, len(self._text.rstrip()), "expected a hop: .outV('Edge').sample(10)")
        kinds = [self._schema.vertices[name] for name in dict.fromkeys(self._level_types)]
        with_rows = tuple(kind.name for kind in kinds if kind.features or kind.id == "string")
        return Plan(self._level_types[0], tuple(self._hops), tuple(self._reservoirs), with_rows)

    def _seed_type(self, step: Step) -> str:
        if len(step.arguments) > 1 and (step.arguments[1].kind, step.arguments[1].value.upper()) != (
            "word",
            "ID",
        ):
            raise self._error(step.arguments[1], "expected the word ID; seeds come with each request")
        kinds = ("text", "word") if len(step.arguments) > 1 else ("text",)
        return self._known(self._arguments(step, *kinds)[0], "vertex type", self._schema.vertices)

    def _add_hop(self, step: Step, direction: Literal["out", "in"], level: int) -> None:
        if len(self._hops) == limits.MAX_HOPS:
            raise self._error(step.name, f"a query can have up to {limits.MAX_HOPS} hops")
        (name,) = self._arguments(step, "text")
        edge = self._schema.edges[self._known(name, "edge type", self._schema.edges)]
        center_type = self._level_types[level]
        sides = self._sides(name, edge, direction, center_type)
        fanout = self._fanout(self._take("sample"), edge, level)
        table = self._table(ReservoirSpec(edge.name, sides, *self._strategy(), fanout))
        neighbor_type = edge.destination if sides == SOURCE else edge.source
        parent = level - 1 if level else None
        self._hops.append(Hop(edge.name, direction, parent, center_type, neighbor_type, fanout, table))
        self._level_types.append(neighbor_type)

    def _sides(self, name: Token, edge: EdgeType, direction: str, center_type: str) -> int:
        touching = SOURCE * (edge.source == center_type) | DESTINATION * (edge.destination == center_type)
        sides = touching & (BOTH if not edge.directed else SOURCE if direction == "out" else DESTINATION)
        if not sides:
            hint = f"; use {'inV' if direction == 'out' else 'outV'}" if touching else ""
            raise self._error(
                name,
                f"{edge.name} goes from {edge.source} to {edge.destination}, "
                f"so {direction}V cannot follow it from {center_type}{hint}",
            )
        if edge.sides is not None and sides & ~edge.sides:
            raise self._error(
                name,
                f"this hop needs {edge.name} edges by their {SIDE_NAMES[sides]}, but the graph file sets "
                f'partition = "{SIDE_NAMES[edge.sides]}"; set it to "both", or remove it',
            )
        return sides

    def _fanout(self, step: Step, edge: EdgeType, level: int) -> int:
        (token,) = self._arguments(step, "number")
        fanout = int(token.value) if token.value.isdigit() and len(token.value) < 10 else 0
        if not 1 <= fanout <= limits.MAX_FANOUT:
            raise self._error(token, f"a fan-out is a whole number from 1 to {limits.MAX_FANOUT}")
        if fanout * (24 + limits.MAX_ID_BYTES + 8 * edge.feature_words) > limits.MAX_ROW_BYTES:
            raise self._error(token, f"{fanout} such edges take more than {limits.MAX_ROW_BYTES >> 20} MiB")
        self._level_sizes.append(self._level_sizes[level] * fanout)
        if sum(self._level_sizes[1:]) > limits.MAX_ANSWER_EDGES:
            raise self._error(token, f"one seed could reach more than {limits.MAX_ANSWER_EDGES:,} edges")
        return fanout

    def _strategy(self) -> tuple[Strategy, int]:
        if not self._steps or self._steps[-1].name.value.lower() != "by":
            return "Random", 0
        step = self._steps.pop()
        by_folded = {strategy.lower(): strategy for strategy in STRATEGIES}
        if step.arguments and step.arguments[0].value.lower() == "timedecay":
            half_life = self._arguments(step, "text", "text")[1]
            try:
                return "TimeDecay", parse_duration(half_life.value)
            except InvalidInput as error:
                raise self._error(half_life, str(error)) from None
        if step.arguments and step.arguments[0].value.lower() not in by_folded:
            self._known(step.arguments[0], "strategy", STRATEGIES)
        return by_folded[self._arguments(step, "text")[0].value.lower()], 0

    def _table(self, wanted: ReservoirSpec) -> int:
        """Hops that differ only in fan-out share a table: a smaller sample is the start of a larger one."""
        for table, spec in enumerate(self._reservoirs):
            if replace(spec, size=wanted.size) == wanted:
                self._reservoirs[table] = replace(spec, size=max(spec.size, wanted.size))
                return table
        self._reservoirs.append(wanted)
        return len(self._reservoirs) - 1

    def _take(self, *valid: str) -> Step:
        expected = "expected " + " or ".join(f".{_FORMS[name]}" for name in valid)
        if not self._steps:
            raise error_at(self._text, len(self._text.rstrip()), expected)
        step = self._steps.pop()
        if _STEPS.get(step.name.value.lower()) not in valid:
            raise self._error(step.name, f"{expected}, found {shown(step.name.value)}")
        return step

    def _arguments(self, step: Step, *kinds: str) -> list[Token]:
        expected = f"expected {_FORMS[_STEPS[step.name.value.lower()]]}"
        for index, token in enumerate(step.arguments):
            if index >= len(kinds) or token.kind != kinds[index]:
                raise self._error(token, expected)
        if len(step.arguments) < len(kinds):
            raise error_at(self._text, step.end, expected)
        return step.arguments

    def _known(self, token: Token, what: str, valid: Iterable[Any]) -> str:
        if token.value not in valid:
            raise self._error(token, f"unknown {what} {shown(token.value)}; {suggest(token.value, valid)}")
        return token.value

    def _error(self, token: Token, reason: str) -> InvalidInput:
        return error_at(self._text, token.position, reason)
