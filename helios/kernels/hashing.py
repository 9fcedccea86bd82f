"""The hashes that place vertices and draw samples. They are part of the stored format: see docs/sampling.md."""

import numpy as np
from numpy import int64, uint64

from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import byte_at, text_length

# Each use of a key's hash has its own stream, so that none is correlated with another.
PARTITION_STREAM, SHARD_STREAM, BUCKET_STREAM, _GROUP_STREAM, WALK_STREAM = 1, 2, 3, 4, 5

BUCKETS = 1 << 16
"""Bulk work goes through a partition's keys in the order of these buckets."""


@routine
def absorb(state: int, word: int) -> int:
    """One round of SplitMix64 over `state XOR word`."""
    x = uint64(state ^ word) + uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return int64(x ^ (x >> uint64(31)))


@routine
def place(key: int, stream: int, places: int) -> int:
    """Which of `places` a key belongs to."""
    return (((absorb(absorb(0, stream), key) >> 32) & 0xFFFFFFFF) * places) >> 32


@kernel
def places_of(keys: np.ndarray, stream: int, places: int) -> np.ndarray:
    result = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        result[row] = place(keys[row], stream, places)
    return result


@routine
def _rotate(x: uint64, bits: int) -> uint64:
    return (x << uint64(bits)) | (x >> uint64(64 - bits))


@routine
def _sip_round(a: uint64, b: uint64, c: uint64, d: uint64) -> tuple[uint64, uint64, uint64, uint64]:
    a, c = a + b, c + d
    b, d = _rotate(b, 13) ^ a, _rotate(d, 16) ^ c
    a, c = _rotate(a, 32) + d, c + b
    return a, _rotate(b, 17) ^ c, _rotate(c, 32), _rotate(d, 21) ^ a


@routine
def siphash(words: np.ndarray, start_byte: int, length: int) -> int:
    """SipHash-1-3 with a zero key. Unlike faster hashes, it gives no way to pick an ID that collides."""
    a, b = uint64(0x736F6D6570736575), uint64(0x646F72616E646F6D)
    c, d = uint64(0x6C7967656E657261), uint64(0x7465646279746573)
    for block in range(0, length + 1, 8):
        word = uint64(length) << uint64(56) if length - block < 8 else uint64(0)
        for position in range(min(8, length - block)):
            word |= uint64(byte_at(words, start_byte + block + position)) << uint64(8 * position)
        a, b, c, d = _sip_round(a, b, c, d ^ word)
        a ^= word
    c ^= uint64(0xFF)
    for _ in range(3):
        a, b, c, d = _sip_round(a, b, c, d)
    return int64(a ^ b ^ c ^ d)


@routine
def text_key(words: np.ndarray, start_word: int, word_count: int) -> int:
    return siphash(words, 8 * start_word, text_length(words, start_word, word_count))


@kernel
def text_keys(texts: np.ndarray) -> np.ndarray:
    """The key of each row of NUL-padded words."""
    count, width = texts.shape
    words, keys = texts.reshape(-1), np.empty(count, np.int64)
    for row in range(count):
        keys[row] = text_key(words, row * width, width)
    return keys


@routine
def table_size(entries: int) -> int:
    """A power of two that keeps an open-addressed table at most half full."""
    size = 16
    while size < 2 * entries:
        size *= 2
    return size


@kernel
def number_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order of first appearance, and each row's index among them."""
    slots = np.zeros(table_size(len(keys)), np.int32)
    distinct, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    count, mask = 0, len(slots) - 1
    for row in range(len(keys)):
        slot = absorb(_GROUP_STREAM, keys[row]) & mask
        while slots[slot] and distinct[slots[slot] - 1] != keys[row]:
            slot = (slot + 1) & mask
        if not slots[slot]:
            distinct[count] = keys[row]
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return distinct[:count], numbers


@kernel
def group_rows(groups: np.ndarray, group_count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: group g is the rows `order[bounds[g]:bounds[g + 1]]`."""
    bounds = np.zeros(group_count + 2, np.int64)
    for group in groups:
        bounds[group + 2] += 1
    for group in range(2, group_count + 2):
        bounds[group] += bounds[group - 1]
    order = np.empty(len(groups), np.int64)
    for row in range(len(groups)):
        order[bounds[groups[row] + 1]] = row
        bounds[groups[row] + 1] += 1
    return order, bounds[:-1]
