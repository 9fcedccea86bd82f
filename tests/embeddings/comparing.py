"""The bound that every output of a model of the whole graph is held to."""

import numpy as np

from helios.tables.entries import keys_of

BOUND = 1e-4


def keys_for(ids):
    has_texts = any(isinstance(each, str) for each in ids)
    return keys_of(np.array([each.encode() for each in ids]) if has_texts else np.array(ids, np.int64))


def assert_outputs(ids, values, present, expected_ids, expected):
    """`expected` has a row for each vertex of the whole graph. Any other of `ids` must be absent, with zeros."""
    rows = {vertex: row for row, vertex in enumerate(expected_ids)}
    wrong = {
        vertex: bool(is_in) for vertex, is_in in zip(ids, present, strict=True) if is_in != (vertex in rows)
    }
    assert not wrong, f"`present` is wrong: {wrong}"
    assert values.dtype == np.float32 and not values[~present].any()
    wanted = np.zeros(values.shape)
    wanted[present] = expected[[rows[vertex] for vertex in ids if vertex in rows]]
    bound = BOUND * np.abs(expected[np.isfinite(expected)]).max(initial=1)
    is_close = np.isclose(values, wanted, rtol=0, atol=bound, equal_nan=True).all(axis=1)
    if not is_close.all():
        first = np.argmin(is_close)
        raise AssertionError(
            f"{(~is_close).sum()} of {len(ids)} vertices are off by more than {bound:.3g}: "
            f"{ids[first]!r} has {values[first]}, expected {wanted[first]}"
        )
