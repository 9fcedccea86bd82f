"""A B+ tree of edges for each center. docs/adjacency.md has the layout, which is a stored format.

Nodes are the rows of a `Store`: roots under their center's key, and the others under a serial number. So
nodes have any length and can be moved, and no node holds a position.
"""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import routine
from helios.kernels.priority import DRAW_WEIGHT, ID, NEIGHBOR, TIME, weight_bits
from helios.kernels.rows import in_table, make_header, stride_of

ROOTS, CHILDREN = 0, 1  # the store's tables

DUE = 2
"""In a root: the time under which it is queued for expiry. None of its records is older."""

TOMBSTONE = 0x7FC00000
"""The weight bits of a delete. It is a NaN, which no edge has and which is not above 0."""

NEVER = 2**63 - 1
MAX_LEVELS = 48

# The counters of a forest.
LAST_SERIAL, HEIGHT, QUEUED = range(3)


class Shape(NamedTuple):
    """The sizes that all the trees of a store share."""

    leaf_size: int
    fanout: int
    stride: int
    key_words: int
    """The start of an entry that identifies its edge: 1 for state edges, and above 2 for events."""
    keyed_by_weight: bool


class Work(NamedTuple):
    """A store's counters and gates, and scratch space, since routines cannot allocate."""

    counters: np.ndarray
    path: np.ndarray
    """For each level from the leaf up, the position of a node and the number of the slot taken in it."""
    items: np.ndarray
    """The entries or slots of up to two nodes."""
    spare: np.ndarray
    """Two slots, or one entry."""
    gates: np.ndarray
    """Empty, unless only some of its edges may be sampled."""


@routine
def node_header(table: int, length: int, level: int, count: int, widths: int) -> int:
    """A node keeps its count and level where a row has its stride."""
    return in_table(make_header(length, widths, count | level << 10), table)


@routine
def count_of(arena: np.ndarray, node: int) -> int:
    return stride_of(arena[node + 1]) & 0x3FF


@routine
def level_of(arena: np.ndarray, node: int) -> int:
    """0 for a leaf."""
    return stride_of(arena[node + 1]) >> 10


@routine
def room_for(count: int) -> int:
    """The items that a node has space for, so that most inserts move no node."""
    step = 1 if count <= 2 else 4 if count <= 16 else 8
    return (count + step - 1) & -step


@routine
def is_tombstone(entries: np.ndarray, entry: int) -> bool:
    return weight_bits(entries[entry + DRAW_WEIGHT]) == TOMBSTONE


@routine
def compare_keys(shape: Shape, a: np.ndarray, i: int, b: np.ndarray, j: int) -> int:
    """The order in a tree: state edges by neighbor, and events by time first. 0 for records of one edge."""
    if shape.key_words > 1 and a[i + TIME] != b[j + TIME]:
        return 1 if a[i + TIME] > b[j + TIME] else -1
    if a[i + NEIGHBOR] != b[j + NEIGHBOR]:
        return 1 if a[i + NEIGHBOR] > b[j + NEIGHBOR] else -1
    for word in range(ID, shape.key_words):
        if a[i + word] != b[j + word]:
            return 1 if a[i + word] > b[j + word] else -1
    if shape.keyed_by_weight:
        return weight_bits(a[i + DRAW_WEIGHT]) - weight_bits(b[j + DRAW_WEIGHT])
    return 0
