"""The walk and reply kernels at the real limits of an answer."""

from random import Random

import pytest

from helios import limits
from helios.errors import TooLarge
from tests.kernels.walk_cases import Case


def test_edges_that_wait_for_the_text_of_an_id_count_toward_the_limit():
    """Such an edge is left out of the answer, but its neighbor takes room in the walk."""
    case = Case(Random(0), ("int", "string"), [(0, "B", 6)] * limits.MAX_HOPS, 1, 40, 0.5)
    seed = max(range(40), key=lambda number: case.expected([number], False)[1])
    hops, followed, pending = case.expected([seed], False)
    assert pending and sum(map(len, hops)) < followed
    query, seeds = (
        case.query(edge_limit=limits.MAX_SEEDS * followed - 1),
        case.seeds([seed] * limits.MAX_SEEDS),
    )
    with pytest.raises(TooLarge):
        query.answer(case.table.store, seeds, True)


def test_the_text_of_ids_counts_toward_the_limit():
    case = Case(Random(0), ("string", "string"), [(0, "A", 6), (1, "B", 6)], 1, 40, 1.0)
    seeds = case.seeds(range(40))
    size = len(case.query().answer(case.table.store, seeds, True).msgpack)
    assert case.query(byte_limit=size).answer(case.table.store, seeds, True)
    with pytest.raises(TooLarge):
        case.query(byte_limit=size - 1).answer(case.table.store, seeds, True)
