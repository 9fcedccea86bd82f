"""Which edges pass a hop's `has` steps. Samplers and the offline graph both ask here."""

from collections.abc import Iterable, Mapping

import numpy as np

from helios.query.model import Condition
from helios.schema.categories import hash_of
from helios.updates.batches import Column

_COMPARISONS = {
    "eq": np.equal,
    "neq": np.not_equal,
    "gt": np.greater,
    "gte": np.greater_equal,
    "lt": np.less,
    "lte": np.less_equal,
}


def passing(
    conditions: Iterable[Condition], weight: np.ndarray, features: Mapping[str, Column]
) -> np.ndarray:
    """A mask of edges. `features` are as stored, with hashes for a category. One that is left out was not sent."""
    passed = np.ones(len(weight), bool)
    for condition in conditions:
        if condition.feature is None:
            passed &= holds(condition, weight)
        elif column := features.get(condition.feature):
            passed &= column.present & holds(condition, column.values)
        else:
            passed[:] = False
    return passed


def stored_values(condition: Condition, dtype: np.dtype) -> np.ndarray:
    """Rounded as the field's values were, so that an edge sent with 0.1 passes eq(0.1)."""
    return np.array([hash_of(v) if isinstance(v, str) else v for v in condition.values], dtype)


def holds(condition: Condition, values: np.ndarray) -> np.ndarray:
    wanted = stored_values(condition, values.dtype)
    if condition.test == "within":
        return np.isin(values, wanted)
    return _COMPARISONS[condition.test](values, wanted[0])
