"""Turns a hop's conditions into the gates that an adjacency store tests its records with."""

from collections.abc import Iterable

import numpy as np

from helios.kernels.adjacency.gates import ALWAYS_PRESENT, BOUNDS
from helios.kernels.priority import DRAW_WEIGHT, ID, Ranking
from helios.query.model import Condition
from helios.schema.model import EdgeType
from helios.tables.conditions import holds, stored_values
from helios.tables.entries import words_to_end_of

_SHUT = [BOUNDS, ALWAYS_PRESENT, 8 * DRAW_WEIGHT, 4]


def gates_for(edge: EdgeType, conditions: Iterable[Condition], ranking: Ranking) -> np.ndarray:
    features_start, words = ID + ranking.id_words, []
    for condition in conditions:
        if condition.feature is None:
            presence, value, dtype = ALWAYS_PRESENT, 8 * DRAW_WEIGHT, np.dtype("float32")
        else:
            feature = edge.features[condition.feature]
            if features_start + words_to_end_of(feature) > ranking.stride:  # no edge this narrow has it
                return np.array(_SHUT, np.int64)
            presence = 8 * features_start + feature.offset
            value, dtype = presence + 1, np.dtype(feature.dtype)
        bounds = _bounds(condition, dtype)
        words += [BOUNDS + len(bounds), presence, value, dtype.itemsize, *bounds.tolist()]
    return np.array(words, np.int64)


def _bounds(condition: Condition, dtype: np.dtype) -> np.ndarray:
    """The orders at which the outcome changes, which can only be at a value that is named or right after one."""
    named = stored_values(condition, dtype)
    if dtype.kind == "f":
        least, after = np.finfo(dtype).min, np.nextafter(named, np.finfo(dtype).max)
    else:
        least, after = np.iinfo(dtype).min, named + (named < np.iinfo(dtype).max)
    points = np.unique(np.concatenate([np.array([least], dtype), named, after]))
    points = points[np.diff(holds(condition, points), prepend=False)]
    if dtype.kind != "f":
        return points
    magnitudes = np.abs(points).view(f"i{dtype.itemsize}").astype(np.int64)
    return np.where(points < 0, -magnitudes, magnitudes)
