"""A branch is a run of slots, one for each child: its serial number, summaries of its subtree, two unused
words, and the least key that goes to it (which is not read in the first slot).

OLDEST is at or below every time in the subtree. The bound (LEAD, DRAW) is at or above the priority of every
edge in it that is outside the center's sample. Both may be slack, until a search goes there and tightens them.
"""

import numpy as np

from helios.kernels.adjacency.gates import passes
from helios.kernels.adjacency.layout import (
    CHILDREN,
    DUE,
    Shape,
    compare_keys,
    count_of,
    is_tombstone,
    level_of,
    node_header,
    room_for,
)
from helios.kernels.adjacency.packing import choose
from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import copy_words
from helios.kernels.priority import (
    DRAW_WEIGHT,
    NEIGHBOR,
    TIME,
    Ranking,
    can_be_drawn,
    draw_bits,
    lead_of,
    set_draw,
)
from helios.kernels.rows import Store, claim, find

SLOTS = 3
CHILD, OLDEST, LEAD, DRAW = range(4)
KEY = 6  # words 4 and 5 are unused, but stored checkpoints have them

NO_LEAD = -(2**63) + 1
"""The bound of a subtree that has nothing to give."""


@routine
def slot_at(shape: Shape, branch: int, index: int) -> int:
    return branch + SLOTS + index * (KEY + shape.key_words)


@subroutine
def child_of(nodes: Store, slot: int) -> int:
    return find(nodes, CHILDREN, nodes.arena[slot + CHILD])


@routine
def search_branch(shape: Shape, arena: np.ndarray, branch: int, entries: np.ndarray, entry: int) -> int:
    """The number of the slot under which the entry's edge belongs."""
    word = TIME if shape.key_words > 1 else NEIGHBOR
    low, rest, wanted = 0, count_of(arena, branch), entries[entry + word]
    while rest > 1:
        half = rest >> 1
        key = slot_at(shape, branch, low + half) + KEY
        after = wanted >= arena[key + word]
        if wanted == arena[key + word]:
            after = compare_keys(shape, entries, entry, arena, key) >= 0
        low, rest = low + choose(after, half, 0), rest - half
    return low


@routine
def descend(nodes: Store, shape: Shape, path: np.ndarray, node: int, entries: np.ndarray, entry: int) -> int:
    """From a root to the leaf where the entry's edge belongs. Fills the path."""
    arena = nodes.arena
    for level in range(level_of(arena, node), 0, -1):
        low = search_branch(shape, arena, node, entries, entry)
        path[2 * level], path[2 * level + 1] = node, low
        node = child_of(nodes, slot_at(shape, node, low))
    return node


@routine
def slot_on_path(shape: Shape, path: np.ndarray, level: int) -> int:
    return slot_at(shape, path[2 * level], path[2 * level + 1])


@routine
def is_candidate(ranking: Ranking, gates: np.ndarray, entries: np.ndarray, entry: int) -> bool:
    if is_tombstone(entries, entry) or not can_be_drawn(ranking, entries, entry):
        return False
    return len(gates) == 0 or passes(gates, entries, entry)


@routine
def priority_of(ranking: Ranking, entries: np.ndarray, entry: int) -> tuple[int, int]:
    """With the draw, or a hub whose edges share one time would have the same TopK bound everywhere."""
    return lead_of(ranking, entries, entry), draw_bits(entries[entry + DRAW_WEIGHT])


@subroutine
def redraw(ranking: Ranking, center: int, entries: np.ndarray, start: int, count: int) -> None:
    """Gives unpacked entries their draws back."""
    for index in range(count):
        set_draw(ranking, center, entries, start + index * ranking.stride)


@routine
def raise_bound(words: np.ndarray, slot: int, lead: int, draw: int) -> None:
    if lead > words[slot + LEAD] or (lead == words[slot + LEAD] and draw > words[slot + DRAW]):
        words[slot + LEAD], words[slot + DRAW] = lead, draw


@routine
def best_slot(shape: Shape, arena: np.ndarray, branch: int) -> tuple[int, int, int]:
    """The number of the slot with the greatest bound, and that bound."""
    best, lead, draw = 0, NO_LEAD, 0
    for index in range(count_of(arena, branch)):
        slot = slot_at(shape, branch, index)
        if arena[slot + LEAD] > lead or (arena[slot + LEAD] == lead and arena[slot + DRAW] > draw):
            best, lead, draw = index, arena[slot + LEAD], arena[slot + DRAW]
    return best, lead, draw


@routine
def pack_branch(
    nodes: Store, shape: Shape, table: int, key: int, level: int, slots: np.ndarray, start: int, count: int
) -> int:
    length = slot_at(shape, 0, room_for(count))
    arena, branch = nodes.arena, claim(nodes, key, node_header(table, length, level, count, 0))
    arena[branch + DUE] = 0
    copy_words(arena, branch + SLOTS, slots, start, count * (KEY + shape.key_words))
    for word in range(slot_at(shape, branch, count), branch + length):
        arena[word] = 0
    return branch
