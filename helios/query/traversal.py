"""Plans the queries that give walks or PageRank neighborhoods."""

from typing import Literal

from helios import limits
from helios.errors import shown
from helios.query.filters import FILTER_STEPS
from helios.query.model import BIASES, Bias, PageRank, Traversal, Walk, Way
from helios.query.steps import Steps
from helios.query.syntax import Step, Token
from helios.schema.model import BOTH, DESTINATION, SOURCE, EdgeType, Schema

_METHODS = ("ppr", "walks")
_PAGERANK_BIASES: tuple[Bias, ...] = ("Random", "EdgeWeight")


def is_traversal(steps: Steps) -> bool:
    """For the steps after `V`. It refuses those that mix a traversal with hops."""
    for place, step in enumerate(steps.left):
        name = step.name.value.lower()
        if name in _METHODS:
            for other in steps.left:
                if other.name.value.lower() in FILTER_STEPS:
                    reason = f"{other.name.value.lower()} is for hops that sample; {name} follows every edge"
                    raise steps.error(other.name, reason)
            if place != 1:
                example = f"g.V('Type').outV('Edge').{name}(10)"
                raise steps.error(step.name, f"{name} comes right after the query's only step: {example}")
            return True
    for step in steps.left:
        if step.name.value.lower() == "bothv":
            raise steps.error(
                step.name, "bothV needs .ppr(k) or .walks(n) after it; to sample, use outV or inV"
            )
    return False


def plan_traversal(steps: Steps, schema: Schema, seed_type: str) -> Traversal:
    ways = _ways(steps, steps.take("outV", "inV", "bothV"), schema, seed_type)
    step = steps.take(*_METHODS)
    name = step.name.value.lower()
    method = _pagerank(steps, step) if name == "ppr" else _walk(steps, step)
    bias, half_life_us = steps.strategy(_PAGERANK_BIASES if name == "ppr" else BIASES)
    if steps.is_next("values"):
        steps.arguments(steps.take("values"))
    steps.end(f".{name}, except .by")
    return Traversal(ways, method, bias, half_life_us)


def sides_followed(edge: EdgeType, direction: str, center_type: str) -> int:
    """The ends of an edge at which a vertex of this type can stand, to follow it in that direction."""
    touching = SOURCE * (edge.source == center_type) | DESTINATION * (edge.destination == center_type)
    return touching & ({"out": SOURCE, "in": DESTINATION}.get(direction, BOTH) if edge.directed else BOTH)


def _ways(steps: Steps, step: Step, schema: Schema, seed_type: str) -> tuple[Way, ...]:
    direction = step.name.value.lower().removesuffix("v")
    named: dict[str, Token] = {}
    for token in steps.arguments(step, *["text"] * max(1, len(step.arguments))):
        if steps.known(token, "edge type", schema.edges) in named:
            raise steps.error(token, f"{token.value} is named twice")
        if len(named) == limits.MAX_HOPS:
            raise steps.error(token, f"a step can follow up to {limits.MAX_HOPS} edge types")
        named[token.value] = token
    reached, ways = [seed_type], []
    for center_type in reached:  # which grows meanwhile
        for name in named:
            for way in _ways_from(schema.edges[name], direction, center_type):
                ways.append(way)
                reached += [] if way.neighbor_type in reached else [way.neighbor_type]
    for name, token in named.items():
        if all(way.edge != name for way in ways):
            edge = schema.edges[name]
            hint = "; use bothV" if {edge.source, edge.destination} & set(reached) else ""
            raise steps.error(
                token,
                f"{name} goes from {edge.source} to {edge.destination}, "
                f"so {direction}V cannot follow it from {' or '.join(reached)}{hint}",
            )
    return tuple(sorted(ways, key=lambda way: (way.edge, way.sides)))


def _ways_from(edge: EdgeType, direction: str, center_type: str) -> list[Way]:
    sides = sides_followed(edge, direction, center_type)
    if sides == BOTH and not edge.directed:
        return [Way(edge.name, "in" if direction == "in" else "out", BOTH, center_type, center_type)]
    outward = Way(edge.name, "out", SOURCE, center_type, edge.destination)
    inward = Way(edge.name, "in", DESTINATION, center_type, edge.source)
    return [way for way in (outward, inward) if way.sides & sides]


def _pagerank(steps: Steps, step: Step) -> PageRank:
    given = steps.parameters(step, "k", "alpha", "epsilon")
    return PageRank(
        _whole(steps, given, "k", limits.MAX_FANOUT),
        _number(steps, given, "alpha", 0.001, 0.999, default=0.15),
        _number(steps, given, "epsilon", 1e-9, 1, default=1e-6),
    )


def _walk(steps: Steps, step: Step) -> Walk:
    given = steps.parameters(step, "n", "length", "time", "p", "q")
    count = _whole(steps, given, "n", limits.MAX_ANSWER_EDGES)
    length = _whole(steps, given, "length", limits.MAX_WALK_LENGTH) if "length" in given else 10
    if count * length > limits.MAX_ANSWER_EDGES:
        reason = f"one seed's walks could take more than {limits.MAX_ANSWER_EDGES:,} steps"
        raise steps.error(given.get("length", given["n"]), reason)
    p, q = (_number(steps, given, name, 0.01, 100, default=1.0) for name in "pq")
    return Walk(count, length, _time(steps, given.get("time")), p, q)


def _time(steps: Steps, token: Token | None) -> Literal["forward", "backward"] | None:
    if token is None or (token.kind, token.value) == ("word", "None"):
        return None
    if token.kind != "text" or token.value.lower() not in ("forward", "backward"):
        raise steps.error(
            token, f"time is 'forward' or 'backward' in quotes, or None, not {shown(token.value)}"
        )
    return "forward" if token.value.lower() == "forward" else "backward"


def _whole(steps: Steps, given: dict[str, Token], name: str, most: int) -> int:
    token = given[name]
    value = (
        int(token.value) if token.kind == "number" and token.value.isdigit() and len(token.value) < 10 else 0
    )
    if not 1 <= value <= most:
        raise steps.error(token, f"{name} is a whole number from 1 to {most:,}")
    return value


def _number(
    steps: Steps, given: dict[str, Token], name: str, least: float, most: float, default: float
) -> float:
    token = given.get(name)
    if token and (token.kind != "number" or not least <= float(token.value) <= most):
        raise steps.error(token, f"{name} is a number from {least:g} to {most:g}")
    return float(token.value) if token else default
