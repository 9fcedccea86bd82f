"""A set of 64-bit keys at 9 bytes each, which is asked and changed a column at a time."""

import numpy as np

_LEAST_RECENT = 8_192


class KeySet:
    """Most keys are in one sorted array with a flag each. New ones wait in a small one, so few changes copy much."""

    def __init__(self) -> None:
        self._keys, self._is_in = np.zeros(0, np.int64), np.zeros(0, bool)
        self._recent = np.zeros(0, np.int64)

    def exchange(self, keys: np.ndarray, are_in: np.ndarray) -> np.ndarray:
        """Puts each of these distinct keys in or out, and gives whether it was in."""
        places, is_old = _find(self._keys, keys)
        recent_places, was_in = _find(self._recent, keys)
        if len(leaving := recent_places[was_in & ~are_in]):
            self._recent = np.delete(self._recent, leaving)
        if len(new := keys[are_in & ~was_in & ~is_old]):
            self._recent = _merged(self._recent, np.sort(new))
        was_in[is_old] = self._is_in[places[is_old]]
        self._is_in[places[is_old]] = are_in[is_old]
        if len(self._recent) > max(_LEAST_RECENT, len(self._keys) // 32):
            self._keys = _merged(self._keys[self._is_in], self._recent)
            self._is_in, self._recent = np.ones(len(self._keys), bool), np.zeros(0, np.int64)
        return was_in


def _find(ordered: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(ordered):
        return np.zeros(len(keys), np.int64), np.zeros(len(keys), bool)
    places = np.minimum(np.searchsorted(ordered, keys), len(ordered) - 1)
    return places, ordered[places] == keys


def _merged(ordered: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.insert(ordered, np.searchsorted(ordered, others), others)
