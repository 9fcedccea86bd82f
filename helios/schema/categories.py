"""How a category's text becomes the hash that is stored, and how that hash becomes the number in an answer."""

import re
from functools import lru_cache

import numpy as np

from helios.keys import in_whole_words, siphash, text_key
from helios.schema.model import Feature

_WORTH_ARRAYS = 32  # texts
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]*")


def hash_of(text: str) -> int:
    """The same hash as a string ID's key."""
    return text_key(text.encode())


def hashes_of(texts: list[bytes]) -> np.ndarray:
    """`hash_of` for many texts in UTF-8. It uses no kernel, since clients do not load Numba."""
    if len(texts) < _WORTH_ARRAYS:
        return np.array(list(map(text_key, texts)), np.int64)
    words = np.frombuffer(b"".join(map(in_whole_words, texts)), "<u8")
    counts = np.fromiter(map(len, texts), np.int64, len(texts)) // 8 + 1
    starts, hashes = counts.cumsum() - counts, np.empty(len(texts), np.int64)
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        if len(rows) < _WORTH_ARRAYS:
            hashes[rows] = [text_key(texts[row]) for row in rows]
        else:
            hashes[rows] = siphash([words[starts[rows] + word] for word in range(count)]).view(np.int64)
    return hashes


def takes_numbers(feature: Feature) -> bool:
    """A whole number stands for its digits. Where no value is digits, its sender meant a value's number."""
    return not feature.values or any(map(_WHOLE_NUMBER.fullmatch, feature.values))


@lru_cache(maxsize=256)
def numbering(values: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of a category's listed values in rising order, and the number of each."""
    hashes = hashes_of([text.encode() for text in values])
    order = hashes.argsort()
    return hashes[order], order + 1


def numbers_of(feature: Feature, hashes: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A value that was not sent is 0, as is a text that is not listed."""
    if feature.buckets:
        return np.where(present, (hashes.view(np.uint64) % np.uint64(feature.buckets)).view(np.int64) + 1, 0)
    listed, numbers = numbering(feature.values)
    places = listed.searchsorted(hashes).clip(max=len(listed) - 1)
    return np.where(present & (listed[places] == hashes), numbers[places], 0)
