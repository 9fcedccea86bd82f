"""Personalized PageRank by Forward Push, in rounds and in fixed point. docs/sampling.md is the specification.

Here the vertices of all types have one numbering: their type's BASE plus their own number.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import prefetch_address, prefetch_word
from helios.kernels.store.ways import (
    BASE,
    END_WAY,
    ENDS,
    FIRST_WAY,
    NEIGHBOR_TYPE,
    NEIGHBORS,
    SPANS,
    Ways,
    about,
    count_standing,
    live_rows,
    neighbor_at,
    span_of,
    stands,
    weight_at,
)

ONE = 2**60

# In `Rule.degrees`, for a vertex whose edges are here, and for one of which nothing is known.
HELD, UNKNOWN = -1, -2


class Rule(NamedTuple):
    k: int
    alpha: float
    epsilon: int
    by_weight: bool
    degrees: np.ndarray
    """Empty, unless some edges are on other shards. Then it has the degrees that are known of those vertices."""


class Tally(NamedTuple):
    """Arrays as long as there are vertices. The first three are zeros between seeds."""

    cells: np.ndarray
    """0 until touched, then 1 + 2 × (the residual − what the limit has over epsilon). So one word tells all."""
    limits: np.ndarray
    """0 until it is needed."""
    kept: np.ndarray
    touched: np.ndarray
    rising: np.ndarray
    """The vertices that have passed their limit, or epsilon if that is not known yet."""
    pushing: np.ndarray
    amounts: np.ndarray


@routine
def type_of(ways: Ways, vertex: int) -> int:
    kind = len(ways.types) - 1
    while ways.types[kind, BASE] > vertex:
        kind -= 1
    return kind


@routine
def residual_of(rule: Rule, tally: Tally, vertex: int) -> int:
    return (tally.cells[vertex] >> 1) + max(0, tally.limits[vertex] - rule.epsilon)


@routine
def is_held(rule: Rule, vertex: int) -> bool:
    return not len(rule.degrees) or rule.degrees[vertex] == HELD


@routine
def limit_for(rule: Rule, degree: int) -> int:
    """No residual reaches twice ONE, so that stands for anything greater."""
    return 2 * ONE if np.float64(degree) * rule.epsilon > 2.0 * ONE else rule.epsilon * max(1, degree)


@routine
def _edges_of(ways: Ways, vertex: int, as_of_us: int, clock_us: int, by_weight: bool) -> tuple[int, float]:
    """Their number, and if it is asked for, the sum of their positive weights."""
    kind, degree, total = type_of(ways, vertex), 0, 0.0
    for way in range(ways.types[kind, FIRST_WAY], ways.types[kind, END_WAY]):
        low, high = live_rows(ways, way, vertex - ways.types[kind, BASE], as_of_us, clock_us)
        degree += count_standing(ways, way, low, high, as_of_us)
        for row in range(low, high if by_weight else low):
            if stands(ways, way, row, as_of_us):
                total += max(weight_at(ways, way, row), 0.0)
    return degree, total


@routine
def _give(rule: Rule, tally: Tally, vertex: int, share: int, touched: int, rising: int) -> tuple[int, int]:
    """Without a branch: each list is written, and only sometimes made longer."""
    old = tally.cells[uint64(vertex)]
    tally.cells[uint64(vertex)] = new = (old | 1) + 2 * share
    tally.touched[uint64(touched)] = tally.rising[uint64(rising)] = vertex
    bar = 2 * rule.epsilon + 1
    return touched + (old == 0), rising + ((old <= bar) & (new > bar))


@routine
def _take_residuals(
    ways: Ways, rule: Rule, tally: Tally, rising: int, seed: int, as_of_us: int, clock_us: int
) -> int:
    """Lists the vertices that push in this round, with what each passes on. `seed` is -1 after the first."""
    count = 0
    for place in range(rising):
        if place + 8 < rising:
            prefetch_word(tally.limits, tally.rising[place + 8])
            prefetch_address(about(ways, 0, SPANS) + 32 * tally.rising[place + 8])
        vertex = tally.rising[place]
        residual = residual_of(rule, tally, vertex)
        if not tally.limits[vertex]:
            degree = _edges_of(ways, vertex, as_of_us, clock_us, False)[0]
            tally.limits[vertex] = limit_for(rule, degree) if is_held(rule, vertex) else 2 * ONE
        if residual > tally.limits[vertex] or (vertex == seed and is_held(rule, vertex)):
            kept = np.int64(residual * rule.alpha)
            tally.kept[vertex] += kept
            tally.pushing[count], tally.amounts[count] = vertex, residual - kept
            count, residual = count + 1, 0
        tally.cells[vertex] = 1 + 2 * (residual - tally.limits[vertex] + rule.epsilon)
    return count


@subroutine
def push_from(
    ways: Ways, rule: Rule, tally: Tally, seed: int, as_of_us: int, clock_us: int, most: int
) -> tuple[int, int]:
    """Gives the vertices touched and the edges visited. It gives up once those are more than `most`."""
    tally.cells[seed], tally.touched[0], tally.rising[0] = 1 + 2 * ONE, seed, seed
    touched, rising, visited = 1, 1, 0
    while rising and visited <= most:
        count = _take_residuals(ways, rule, tally, rising, -1 if visited else seed, as_of_us, clock_us)
        visited, rising = visited + rising, 0
        for place in range(count):
            if place + 4 < count:
                prefetch_address(
                    about(ways, 0, NEIGHBORS) + 4 * span_of(ways, 0, tally.pushing[place + 4])[0]
                )
            vertex, amount = tally.pushing[place], tally.amounts[place]
            degree, total = _edges_of(ways, vertex, as_of_us, clock_us, rule.by_weight)
            if not (total if rule.by_weight else degree):
                touched, rising = _give(rule, tally, seed, amount, touched, rising)
                visited += degree  # their weights were read, to find that none is positive
                continue
            kind, even_share, per_weight = type_of(ways, vertex), amount // degree, amount / total
            for way in range(ways.types[kind, FIRST_WAY], ways.types[kind, END_WAY]):
                low, high = live_rows(ways, way, vertex - ways.types[kind, BASE], as_of_us, clock_us)
                base = ways.types[about(ways, way, NEIGHBOR_TYPE), BASE]
                visited += high - low
                if not rule.by_weight and not about(ways, way, ENDS):
                    for row in range(low, high):
                        touched, rising = _give(
                            rule, tally, base + neighbor_at(ways, way, row), even_share, touched, rising
                        )
                    continue
                for row in range(low, high):
                    if stands(ways, way, row, as_of_us):
                        share = (
                            np.int64(per_weight * max(weight_at(ways, way, row), 0.0))
                            if rule.by_weight
                            else even_share
                        )
                        touched, rising = _give(
                            rule, tally, base + neighbor_at(ways, way, row), share, touched, rising
                        )
    return touched, visited
