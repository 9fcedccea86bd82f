"""The order of a vertex's edges, whose first k are its sample. docs/sampling.md is the specification.

An entry is one edge seen from its center, as int64 words: the neighbor's key, the time, the draw
(high half) with the weight (low half), the edge's ID if it has one, and its features.
"""

import math
from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import absorb, siphash, text_key
from helios.kernels.memory import byte_at, compare_bytes

NEIGHBOR, TIME, DRAW_WEIGHT, ID = range(4)

RANDOM, TOP_K, EDGE_WEIGHT, TIME_DECAY = range(4)

# What makes two records the same edge.
BY_ALL_FIELDS, BY_INT_ID, BY_STRING_ID, BY_ENDS = range(4)

LN_2 = 0.6931471805599453


class Ranking(NamedTuple):
    """How one reservoir table lays out and orders its entries."""

    strategy: int
    size: int
    seed: int
    decay_us: float
    """The half-life over ln 2."""
    identity: int
    id_words: int
    stride: int
    features: np.ndarray
    """In the order of their names: the name's key, the offset, and the value's bytes."""


@routine
def ln(x: float) -> float:
    """From +, −, × and ÷ alone, which every CPU rounds alike; libm's last bit varies."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits >> 52) - 1023
    mantissa = np.int64(bits & 0xFFFFFFFFFFFFF | 1023 << 52).view(np.float64)
    if mantissa > 1.4142135623730951:
        mantissa, exponent = mantissa / 2, exponent + 1
    s = (mantissa - 1) / (mantissa + 1)
    z, series = s * s, 0.0
    for odd in range(19, 0, -2):
        series = series * z + 1 / odd
    return exponent * LN_2 + 2 * s * series


@routine
def sortable(bits: int) -> int:
    """Turns a float32's bits into an int32 that sorts as the float does, and back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@routine
def draw_bits(draw_weight: int) -> int:
    return draw_weight >> 32


@routine
def weight_bits(draw_weight: int) -> int:
    return draw_weight & 0xFFFFFFFF


@routine
def weight_of(entries: np.ndarray, entry: int) -> float:
    return np.int32(entries[entry + DRAW_WEIGHT]).view(np.float32)


@routine
def _edge_hash(ranking: Ranking, center: int, entries: np.ndarray, entry: int) -> int:
    hashed = absorb(absorb(ranking.seed, center), entries[entry + NEIGHBOR])
    if ranking.identity == BY_ENDS:
        return hashed
    hashed = absorb(hashed, entries[entry + TIME])
    if ranking.identity == BY_INT_ID:
        return absorb(hashed, entries[entry + ID])
    if ranking.identity == BY_STRING_ID:
        return absorb(hashed, text_key(entries, entry + ID, ranking.id_words))
    hashed = absorb(hashed, weight_bits(entries[entry + DRAW_WEIGHT]))
    for feature in range(len(ranking.features)):
        start = 8 * (entry + ID) + ranking.features[feature, 1]
        if byte_at(entries, start):
            value = siphash(entries, start + 1, ranking.features[feature, 2])
            hashed = absorb(absorb(hashed, ranking.features[feature, 0]), value)
    return hashed


@routine
def can_be_drawn(ranking: Ranking, entries: np.ndarray, entry: int) -> bool:
    return ranking.strategy != EDGE_WEIGHT or weight_of(entries, entry) > 0


@routine
def set_draw(ranking: Ranking, center: int, entries: np.ndarray, entry: int) -> None:
    """Fills in the entry's draw: the random part of its priority, as a float32."""
    uniform = (((_edge_hash(ranking, center, entries, entry) >> 12) & 0xFFFFFFFFFFFFF) + 0.5) / 2.0**52
    if ranking.strategy == TIME_DECAY:
        draw = -ln(-ln(uniform))
    elif ranking.strategy == EDGE_WEIGHT and can_be_drawn(ranking, entries, entry):
        draw = ln(np.float64(weight_of(entries, entry))) - ln(-ln(uniform))
    else:
        draw = uniform - 1  # float32 is finest near 0, where a hub's winners are
    bits = sortable(np.int64(np.float32(draw).view(np.int32)))
    entries[entry + DRAW_WEIGHT] = bits << 32 | weight_bits(entries[entry + DRAW_WEIGHT])


@kernel
def set_draws(ranking: Ranking, centers: np.ndarray, entries: np.ndarray) -> None:
    for row in range(len(centers)):
        set_draw(ranking, centers[row], entries, row * ranking.stride)


@routine
def lead_at(ranking: Ranking, times: np.ndarray, at: int, draw: int) -> int:
    """The first thing that the order compares. Where leads tie, the draw is the second."""
    if ranking.strategy == TOP_K:
        return times[at]
    if ranking.strategy == TIME_DECAY:
        gumbel = np.float64(np.int32(sortable(draw)).view(np.float32))
        return times[at] + math.floor(gumbel * ranking.decay_us)
    return draw


@routine
def lead_of(ranking: Ranking, entries: np.ndarray, entry: int) -> int:
    return lead_at(ranking, entries, entry + TIME, draw_bits(entries[entry + DRAW_WEIGHT]))


@kernel
def leads_of(ranking: Ranking, entries: np.ndarray) -> np.ndarray:
    leads = np.empty(len(entries) // ranking.stride, np.int64)
    for row in range(len(leads)):
        leads[row] = lead_of(ranking, entries, row * ranking.stride)
    return leads


@routine
def compare_contents(ranking: Ranking, a: np.ndarray, i: int, b: np.ndarray, j: int) -> int:
    """Decides between two records of one edge: the greater weight, then the greater features."""
    if weight_of(a, i) != weight_of(b, j):
        return 1 if weight_of(a, i) > weight_of(b, j) else -1
    for feature in range(len(ranking.features)):
        start = 8 * (ID + ranking.id_words) + ranking.features[feature, 1]
        order = compare_bytes(a, 8 * i + start, b, 8 * j + start, 1 + ranking.features[feature, 2])
        if order:
            return order
    return 0


@routine
def compare_identities(ranking: Ranking, a: np.ndarray, i: int, b: np.ndarray, j: int) -> int:
    """By time, neighbor and edge ID."""
    if a[i + TIME] != b[j + TIME]:
        return 1 if a[i + TIME] > b[j + TIME] else -1
    if a[i + NEIGHBOR] != b[j + NEIGHBOR]:
        return 1 if a[i + NEIGHBOR] > b[j + NEIGHBOR] else -1
    for word in range(ID, ID + ranking.id_words):
        if a[i + word] != b[j + word]:
            return 1 if a[i + word] > b[j + word] else -1
    return 0


@routine
def compare(ranking: Ranking, a: np.ndarray, i: int, b: np.ndarray, j: int) -> int:
    """Above 0 if the entry at a[i] comes before the one at b[j], and 0 only if they are equal."""
    first, second = lead_of(ranking, a, i), lead_of(ranking, b, j)
    if first == second:
        first, second = draw_bits(a[i + DRAW_WEIGHT]), draw_bits(b[j + DRAW_WEIGHT])
    if first != second:
        return 1 if first > second else -1
    return compare_identities(ranking, a, i, b, j) or compare_contents(ranking, a, i, b, j)
