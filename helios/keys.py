"""One ID's key and shard in plain Python, for clients, which should not have to load Numba to route a request.

`helios.kernels.hashing` does the same for columns, and a test holds the two together.
"""

from functools import lru_cache
from typing import Any

_MASK = 2**64 - 1
_SHARD_STREAM = 2


def _signed(word: int) -> int:
    return word - 2**64 if word >> 63 else word


def absorb(state: int, word: int) -> int:
    x = ((state ^ word) + 0x9E3779B97F4A7C15) & _MASK
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 & _MASK
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB & _MASK
    return _signed(x ^ (x >> 31))


@lru_cache(maxsize=4096)
def text_key(text: bytes) -> int:
    padded = in_whole_words(text)
    words = [int.from_bytes(padded[start : start + 8], "little") for start in range(0, len(padded), 8)]
    return _signed(siphash(words))


def in_whole_words(text: bytes) -> bytes:
    return text + bytes(7 - len(text) % 8) + bytes([len(text) % 256])


def siphash(words: list[Any]) -> Any:
    """Each word is an int, or a uint64 array that has this word of many texts."""
    a, b, c, d = 0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573
    for index, word in enumerate([*words, 0, 0, 0]):
        c ^= 0xFF * (index == len(words))
        d ^= word
        a, c = (a + b) & _MASK, (c + d) & _MASK
        b, d = (b << 13 & _MASK | b >> 51) ^ a, (d << 16 & _MASK | d >> 48) ^ c
        a, c = ((a << 32 & _MASK | a >> 32) + d) & _MASK, (c + b) & _MASK
        b, d = (b << 17 & _MASK | b >> 47) ^ c, (d << 21 & _MASK | d >> 43) ^ a
        a, c = a ^ word, c << 32 & _MASK | c >> 32
    return a ^ b ^ c ^ d


def shard_of(key: int, shards: int) -> int:
    return (absorb(absorb(0, _SHARD_STREAM), key) >> 32 & 0xFFFFFFFF) * shards >> 32
