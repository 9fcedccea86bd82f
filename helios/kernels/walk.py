"""Follows a query's hops through cached rows, and lists the vertices and edges of the answer."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import allocating_routine, routine
from helios.kernels.hashing import SHARD_STREAM, absorb, place, table_size
from helios.kernels.memory import prefetch_words, set_bits
from helios.kernels.priority import ID
from helios.kernels.rows import (
    BODY,
    GONE,
    USED,
    Store,
    entries_of,
    find,
    likely_position,
    prefetch_row,
    prefetch_slot,
    stride_of,
    text_of,
)

# The columns of `Route.hops` and `Route.types`.
CENTER_LEVEL, HOP_TABLE, FANOUT, NEIGHBOR_TYPE = range(4)
VERTEX_TABLE, HAS_TEXT = range(2)

# The columns of `Reached.vertices`, `Reached.edges` and `Reached.lookups`.
KEY, TYPE, BATCH, ROW, NUMBER, _LEVELS, _MISSED = range(7)
CENTER, NEIGHBOR, ENTRY, HEADER = range(4)
LOOKUP_TABLE, LOOKUP_KEY, LOOKUP_RESULT, LOOKUP_ENTRIES = range(4)

WHOLE = 0  # in LOOKUP_ENTRIES, where a hop's lookup has its fan-out

# What a lookup found, where it is not a row's position.
KNOWN_EMPTY, ON_ITS_WAY = -1, -2


class Route(NamedTuple):
    """A plan as arrays, and whose cache it is walked in. The seeds' type is type 0."""

    hops: np.ndarray
    types: np.ndarray
    seed_tables: int
    """A bit for each table in which this shard's own keys are empty when absent."""
    shard: int
    shards: int
    max_edges: int
    """The most that one seed can reach."""
    edge_limit: int
    """It counts edges that are left out while an ID's text is on its way, too."""


class Reached(NamedTuple):
    vertices: np.ndarray
    """In order of discovery. NUMBER is a vertex's row among those of its type."""
    type_counts: np.ndarray
    edges: np.ndarray
    hop_ends: np.ndarray
    """Hop h's edges are `hop_ends[h]` to `hop_ends[h + 1]`."""
    seed_index: np.ndarray
    seed_of: np.ndarray
    """For each seed vertex, the request's seed that it came from."""
    pending: np.ndarray
    lookups: np.ndarray
    """Empty unless they were asked for."""
    counts: np.ndarray
    seen: np.ndarray


# The items of `Reached.counts`. The first SEEDS vertices are the seeds. Nothing is whole once OVERFLOWED is set.
# ABSENT counts the lookups of rows that the store knows nothing of.
SEEDS, VERTICES, FOLLOWED, LOOKUPS, ABSENT, OVERFLOWED = range(6)


@routine
def _look_up(store: Store, route: Route, reached: Reached, vertex: int, table: int, entries: int) -> int:
    key = reached.vertices[vertex, KEY]
    position = find(store, table, key)
    if position < 0:
        reached.counts[ABSENT] += 1
    elif not store.arena[position + 1] & USED:
        set_bits(store.arena, position + 1, USED)
    if position < 0 or store.arena[position + 1] & GONE:
        own = route.seed_tables >> table & 1 and place(key, SHARD_STREAM, route.shards) == route.shard
        position = KNOWN_EMPTY if own else ON_ITS_WAY
    if len(reached.lookups):
        lookup = reached.counts[LOOKUPS]
        reached.counts[LOOKUPS] += 1
        reached.lookups[lookup, LOOKUP_TABLE], reached.lookups[lookup, LOOKUP_KEY] = table, key
        reached.lookups[lookup, LOOKUP_RESULT], reached.lookups[lookup, LOOKUP_ENTRIES] = position, entries
    if position == ON_ITS_WAY:
        _miss(reached, vertex, table)
    return position


@routine
def _miss(reached: Reached, vertex: int, table: int) -> None:
    if not reached.vertices[vertex, _MISSED] >> table & 1:
        reached.vertices[vertex, _MISSED] |= 1 << table
        reached.pending[reached.vertices[vertex, BATCH]] += 1


@routine
def _visit(
    store: Store, route: Route, reached: Reached, kind: int, key: int, batch: int, is_seed: bool
) -> int:
    """The vertex, added if it is new. Its NUMBER is -1 while the text of its ID is on its way."""
    vertices, seen = reached.vertices, reached.seen
    slot = absorb(batch << 40 | kind << 32, key) & (len(seen) - 1)
    while seen[slot]:
        vertex = seen[slot] - 1
        if (
            vertices[vertex, KEY] == key
            and vertices[vertex, TYPE] == kind
            and vertices[vertex, BATCH] == batch
        ):
            return vertex
        slot = (slot + 1) & (len(seen) - 1)
    vertex = reached.counts[VERTICES]
    reached.counts[VERTICES] += 1
    seen[slot] = vertex + 1
    vertices[vertex, KEY], vertices[vertex, TYPE], vertices[vertex, BATCH] = key, kind, batch
    vertices[vertex, _LEVELS] = vertices[vertex, _MISSED] = 0
    table = route.types[kind, VERTEX_TABLE]
    row = _look_up(store, route, reached, vertex, table, WHOLE) if table >= 0 else KNOWN_EMPTY
    vertices[vertex, ROW] = row
    if route.types[kind, HAS_TEXT] and not is_seed and (row < 0 or not text_of(store.arena[row + 1])):
        _miss(reached, vertex, table)
        vertices[vertex, NUMBER] = -1
    else:
        vertices[vertex, NUMBER] = reached.type_counts[kind]
        reached.type_counts[kind] += 1
    return vertex


@routine
def _collect_edges(store: Store, route: Route, reached: Reached, hop: int, centers: np.ndarray) -> int:
    """Lists the centers' sampled entries, and gives where the list ends."""
    table, end = route.hops[hop, HOP_TABLE], reached.hop_ends[hop]
    neighbor_table = route.types[route.hops[hop, NEIGHBOR_TYPE], VERTEX_TABLE]
    for center in centers:
        prefetch_slot(store, table, reached.vertices[center, KEY])
    for center in centers:
        position = likely_position(store, table, reached.vertices[center, KEY])
        prefetch_words(store.arena, position, BODY + ID * route.hops[hop, FANOUT])
    for center in centers:
        row = _look_up(store, route, reached, center, table, route.hops[hop, FANOUT])
        header = store.arena[row + 1] if row >= 0 else BODY
        count = min(route.hops[hop, FANOUT], entries_of(header))
        # Not `end`: an edge that was left out gave its place back, but its neighbor is still listed.
        reached.counts[FOLLOWED] += count
        if reached.counts[FOLLOWED] > len(reached.edges):
            reached.counts[OVERFLOWED] = 1
            break
        for index in range(count):
            entry = row + BODY + index * stride_of(header)
            reached.edges[end, CENTER], reached.edges[end, ENTRY], reached.edges[end, HEADER] = (
                center,
                entry,
                header,
            )
            end += 1
            if neighbor_table >= 0:
                prefetch_slot(store, neighbor_table, store.arena[entry])
    if neighbor_table >= 0:
        for edge in range(reached.hop_ends[hop], end):
            prefetch_row(store, neighbor_table, store.arena[reached.edges[edge, ENTRY]])
    return end


@routine
def _most_lookups(route: Route, seeds: int, room: int) -> int:
    """One for each vertex, and one for each center of each hop."""
    total = room
    for hop in range(len(route.hops)):
        centers, level = seeds, route.hops[hop, CENTER_LEVEL]
        while level:
            centers = min(room, centers * route.hops[level - 1, FANOUT])
            level = route.hops[level - 1, CENTER_LEVEL]
        total += centers
    return total


@allocating_routine
def walk(store: Store, route: Route, seeds: np.ndarray, disjoint: bool, with_lookups: bool) -> Reached:
    """Every vertex is a seed or the end of a followed edge, so the limit on those edges bounds each array."""
    max_edges, hops = min(len(seeds) * route.max_edges, route.edge_limit), len(route.hops)
    room = len(seeds) + max_edges
    max_lookups = _most_lookups(route, len(seeds), room) if with_lookups else 0
    reached = Reached(
        np.empty((room, _MISSED + 1), np.int64),
        np.zeros(len(route.types), np.int64),
        np.empty((max_edges, HEADER + 1), np.int64),
        np.zeros(hops + 1, np.int64),
        np.empty(len(seeds), np.int64),
        np.empty(len(seeds), np.int64),
        np.zeros(len(seeds) if disjoint else 1, np.int64),
        np.empty((max_lookups, LOOKUP_ENTRIES + 1), np.int64),
        np.zeros(OVERFLOWED + 1, np.int64),
        np.zeros(table_size(room), np.int32),
    )
    vertices, edges = reached.vertices, reached.edges
    # The distinct vertices of each level in the order reached, one level after another.
    levels, level_ends = np.empty(room, np.int64), np.zeros(hops + 2, np.int64)
    for seed in range(len(seeds)):
        vertex = _visit(store, route, reached, 0, seeds[seed], seed if disjoint else 0, True)
        reached.seed_index[seed], reached.seed_of[vertex], levels[vertex] = vertex, seed, vertex
    level_ends[1] = reached.counts[SEEDS] = count = reached.counts[VERTICES]
    for hop in range(hops):
        level, kept = route.hops[hop, CENTER_LEVEL], reached.hop_ends[hop]
        end = _collect_edges(store, route, reached, hop, levels[level_ends[level] : level_ends[level + 1]])
        if reached.counts[OVERFLOWED]:
            break
        for edge in range(kept, end):
            center, entry = edges[edge, CENTER], edges[edge, ENTRY]
            kind, batch = route.hops[hop, NEIGHBOR_TYPE], vertices[center, BATCH]
            vertex = _visit(store, route, reached, kind, store.arena[entry], batch, False)
            if vertices[vertex, NUMBER] < 0:
                continue
            edges[kept, CENTER], edges[kept, NEIGHBOR] = vertices[center, NUMBER], vertices[vertex, NUMBER]
            edges[kept, ENTRY], edges[kept, HEADER] = entry, edges[edge, HEADER]
            kept += 1
            if not vertices[vertex, _LEVELS] >> hop & 1:
                vertices[vertex, _LEVELS] |= 1 << hop
                levels[count] = vertex
                count += 1
        reached.hop_ends[hop + 1], level_ends[hop + 2] = kept, count
    return reached
