"""Each seed's vertices with the highest PageRank, and the edges among them."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import allocating_routine, kernel, routine, subroutine
from helios.kernels.store.push import ONE, Rule, Tally, is_held, limit_for, push_from, residual_of, type_of
from helios.kernels.store.ways import (
    BASE,
    END_WAY,
    FIRST_WAY,
    NEIGHBOR_TYPE,
    Ways,
    about,
    key_of,
    live_rows,
    neighbor_at,
    stands,
    weight_at,
)

# The columns of a chosen vertex. SCORE holds a float32's bits.
SCORE, KEY, VERTEX, TYPE, SEED = range(5)
# The columns of an edge. Its ends are rows of the chosen vertices, and WEIGHT holds a float64's bits.
WAY, ROW, CENTER, NEIGHBOR, WEIGHT = range(5)

_SIFTED = 256


class Found(NamedTuple):
    vertices: np.ndarray
    """Seed by seed: the seed, and then the others by rank."""
    edges: np.ndarray
    seeds: int
    visited: int


@routine
def _is_below(a: np.ndarray, i: int, j: int) -> bool:
    if a[i, SCORE] != a[j, SCORE]:
        return a[i, SCORE] < a[j, SCORE]
    return a[i, KEY] > a[j, KEY] or (a[i, KEY] == a[j, KEY] and a[i, VERTEX] > a[j, VERTEX])


@routine
def _swap(heap: np.ndarray, i: int, j: int) -> None:
    for column in range(TYPE + 1):
        heap[i, column], heap[j, column] = heap[j, column], heap[i, column]


@routine
def _sink(heap: np.ndarray, at: int, size: int) -> None:
    """The lowest is on top."""
    while 2 * at + 1 < size:
        child = 2 * at + 1 + (2 * at + 2 < size and _is_below(heap, 2 * at + 2, 2 * at + 1))
        if not _is_below(heap, child, at):
            return
        _swap(heap, at, child)
        at = child


@routine
def _describe(ways: Ways, vertex: int, score: int, out: np.ndarray, at: int) -> None:
    kind = type_of(ways, vertex)
    out[at, SCORE], out[at, VERTEX], out[at, TYPE] = score, vertex, kind
    out[at, KEY] = key_of(ways, kind, vertex - ways.types[kind, BASE])


@subroutine
def _choose(ways: Ways, rule: Rule, tally: Tally, touched: int, out: np.ndarray, wanted: np.ndarray) -> int:
    """Writes the seed and the best others, and clears the tally. Gives their number."""
    heap, size, least = out[1:], 0, 1
    for place in range(touched):
        vertex = tally.touched[place]
        residual, score = tally.cells[vertex] >> 1, 0
        if tally.limits[vertex]:
            residual, score = residual_of(rule, tally, vertex), tally.kept[vertex]
            if not is_held(rule, vertex) and residual > limit_for(rule, rule.degrees[vertex]):
                wanted[vertex] = max(wanted[vertex], residual // rule.epsilon)
            tally.limits[vertex] = tally.kept[vertex] = 0
        tally.cells[vertex] = 0
        score = np.float32((score + np.int64(residual * rule.alpha)) * (1.0 / ONE)).view(np.int32)
        if not place:
            _describe(ways, vertex, score, out, 0)
        elif score >= least:
            _describe(ways, vertex, score, heap, size)
            if size < rule.k:
                size += 1
                for at in range(size // 2 - 1 if size == rule.k else -1, -1, -1):
                    _sink(heap, at, size)
            elif _is_below(heap, 0, size):
                _swap(heap, 0, size)
                _sink(heap, 0, size)
            least = heap[0, SCORE] if size == rule.k else 1
    for at in range(size // 2 - 1, -1, -1):
        _sink(heap, at, size)
    for last in range(size - 1, 0, -1):
        _swap(heap, 0, last)
        _sink(heap, 0, last)
    return 1 + size


@allocating_routine
def _with_room(table: np.ndarray, used: int, more: int) -> np.ndarray:
    if used + more <= len(table):
        return table
    larger = np.empty((2 * (used + more), table.shape[1]), np.int64)
    for row in range(used):
        for column in range(table.shape[1]):
            larger[row, column] = table[row, column]
    return larger


@subroutine
def _join(
    ways: Ways,
    way: int,
    low: int,
    high: int,
    as_of_us: int,
    places: np.ndarray,
    listed: np.ndarray,
    edges: np.ndarray,
    count: int,
) -> int:
    """Adds one center's edges to chosen vertices. `listed` has the last edge to each of those, and then spare room."""
    first, base = count, ways.types[about(ways, way, NEIGHBOR_TYPE), BASE]
    hits = listed[len(listed) - _SIFTED :]
    while high > low:
        # A pass without branches finds the rows that matter.
        hit_count = 0
        for row in range(high - 1, max(low, high - _SIFTED) - 1, -1):
            hits[uint64(hit_count)] = row
            hit_count += places[uint64(base + neighbor_at(ways, way, row))] != 0
        high -= _SIFTED
        for row in hits[:hit_count]:
            if not stands(ways, way, row, as_of_us):
                continue
            place = places[base + neighbor_at(ways, way, row)] - 1
            if listed[place] < first:
                listed[place], edges[count, ROW], edges[count, NEIGHBOR], edges[count, WEIGHT] = (
                    count,
                    row,
                    place,
                    0,
                )
                count += 1
            total = np.int64(edges[listed[place], WEIGHT]).view(np.float64) + weight_at(ways, way, row)
            edges[listed[place], WEIGHT] = np.float64(total).view(np.int64)
    return count


@kernel
def find_neighborhoods(
    ways: Ways,
    rule: Rule,
    tally: Tally,
    places: np.ndarray,
    seeds: np.ndarray,
    wanted: np.ndarray,
    enough: int,
    most: int,
) -> Found:
    """Takes seeds, each a number with its `as_of` and clock, until it has visited `enough` edges.

    `places` is zeros, as many as there are vertices. Nothing is whole if more than `most` edges were visited, or if
    it marks a vertex in `wanted`: then that vertex's edges are needed, unless it has more than the number put there.
    """
    vertices, edges = np.empty((0, SEED + 1), np.int64), np.empty((0, WEIGHT + 1), np.int64)
    listed = np.full(rule.k + 1 + _SIFTED, -1, np.int64)
    seed = vertex_count = edge_count = visited = 0
    while seed < len(seeds) and visited < enough:
        as_of_us, clock_us = seeds[seed, 1], seeds[seed, 2]
        vertices = _with_room(vertices, vertex_count, rule.k + 2)
        chosen = vertices[vertex_count:]
        touched, work = push_from(ways, rule, tally, seeds[seed, 0], as_of_us, clock_us, most - visited)
        size, visited = _choose(ways, rule, tally, touched, chosen, wanted), visited + work
        for place in range(size):
            chosen[place, SEED], places[chosen[place, VERTEX]] = seed, place + 1
        for place in range(size):
            vertex, kind = chosen[place, VERTEX], chosen[place, TYPE]
            for way in range(ways.types[kind, FIRST_WAY], ways.types[kind, END_WAY]):
                low, high = live_rows(ways, way, vertex - ways.types[kind, BASE], as_of_us, clock_us)
                edges, first = _with_room(edges, edge_count, size), edge_count
                edge_count, visited = (
                    _join(ways, way, low, high, as_of_us, places, listed, edges, edge_count),
                    visited + high - low,
                )
                for edge in range(first, edge_count):
                    edges[edge, WAY], edges[edge, CENTER] = way, vertex_count + place
                    edges[edge, NEIGHBOR] += vertex_count
        for place in range(size):
            places[chosen[place, VERTEX]] = 0
        vertex_count, seed = vertex_count + size, seed + 1
    return Found(vertices[:vertex_count], edges[:edge_count], seed, visited)
