"""How a category's text becomes the hash that is stored, and how that hash becomes the number in an answer."""

from functools import lru_cache

import numpy as np

from helios.keys import text_key
from helios.schema.model import Feature


def hash_of(text: str) -> int:
    """The same hash as a string ID's key."""
    return text_key(text.encode())


@lru_cache(maxsize=256)
def numbering(values: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of a category's listed values in rising order, and the number of each."""
    hashes = np.array([hash_of(text) for text in values], np.int64)
    order = hashes.argsort()
    return hashes[order], order + 1


def numbers_of(feature: Feature, hashes: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A value that was not sent is 0, as is a text that is not listed."""
    if feature.buckets:
        return np.where(present, (hashes.view(np.uint64) % np.uint64(feature.buckets)).view(np.int64) + 1, 0)
    listed, numbers = numbering(feature.values)
    places = listed.searchsorted(hashes).clip(max=len(listed) - 1)
    return np.where(present & (listed[places] == hashes), numbers[places], 0)
