"""The walk and reply kernels at their limits, over caches in any state, against a walk in plain Python."""

from random import Random

import pytest
from hypothesis import strategies as st

from helios import limits
from helios.errors import TooLarge
from helios.sample import from_msgpack
from helios.web.budget import NoRoom
from serving_worker.cache.excerpt import Excerpt, checked_copy, checked_lookups
from serving_worker.cache.follower import checked_rows
from tests.fuzzing import fuzzed
from tests.kernels.walk_cases import Case

CASES = st.builds(
    lambda seed, **shape: Case(Random(seed), **shape),
    seed=st.integers(0, 2**32),
    kinds=st.tuples(*[st.sampled_from(["string", "int"])] * 2),
    hops=st.lists(
        st.tuples(st.integers(0, 16), st.sampled_from("AB"), st.sampled_from([1, 2, 3, 6, 1000])),
        min_size=1,
        max_size=limits.MAX_HOPS,
    ),
    shards=st.integers(1, 2),
    vertices=st.sampled_from([1, 5, 40]),
    whole_share=st.sampled_from([0.5, 0.8, 1.0]),
)
NUMBERS = st.lists(st.integers(0, 42), max_size=30)


@fuzzed(150, case=CASES, numbers=NUMBERS, disjoint=st.booleans(), share=st.floats(0, 1))
def test_an_answer_is_right_up_to_each_limit_and_refused_past_it(case, numbers, disjoint, share):
    store, seeds = case.table.store, case.seeds(numbers)
    hops, followed, pending = case.expected(numbers, disjoint)
    body = case.query().answer(store, seeds, disjoint).msgpack
    sample = from_msgpack(body)
    assert sample.pending == pending
    for hop, edges in zip(sample.hops, hops, strict=True):
        centers, neighbors = sample.vertices[hop.center_type].id, sample.vertices[hop.neighbor_type].id
        assert list(zip(centers[hop.center], neighbors[hop.neighbor], strict=True)) == edges

    tight = case.query(followed, len(body))
    assert tight.answer(store, seeds, disjoint, room_bytes=len(body)).msgpack == body
    with pytest.raises(NoRoom) as refusal:
        tight.answer(store, seeds, disjoint, room_bytes=len(body) - 1)
    assert refusal.value.needed_bytes == len(body)
    with pytest.raises(TooLarge):
        case.query(followed, len(body) - 1).answer(store, seeds, disjoint)
    for edge_limit in {followed - 1, int(share * (followed - 1))} if followed else ():
        with pytest.raises(TooLarge):
            case.query(edge_limit).answer(store, seeds, disjoint)


@fuzzed(150, case=CASES, numbers=NUMBERS, parts=st.integers(1, 3))
def test_cut_rows_from_several_walks_give_the_answer_of_the_whole_cache(case, numbers, parts):
    store, seeds, excerpt = case.table.store, case.seeds(numbers), Excerpt()
    for part in range(parts):
        keys, followed = seeds.keys[part::parts].copy(), case.expected(numbers[part::parts], False)[1]
        rows = checked_copy(store, checked_lookups(store, case.query(followed).route, keys))
        excerpt.add(checked_rows(rows, case.generation))
        if followed:
            with pytest.raises(TooLarge):
                checked_lookups(store, case.query(followed - 1).route, keys)
    query = case.query()
    gathered, whole = (
        query.answer(excerpt.store, seeds, True, gathered=True),
        query.answer(store, seeds, True),
    )
    assert gathered.msgpack == whole.msgpack
