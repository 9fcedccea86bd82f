import numpy as np
import pytest

from helios.kernels.cache import rows_are_sound
from helios.kernels.hashing import BUCKETS
from helios.kernels.rows import BODY, DIRTY, GONE
from helios.tables.rows import Rows, RowTable


def run(bodies, header=0):
    words = [word for key, body in bodies.items() for word in (key, header | BODY + len(body), *body)]
    return Rows.of(np.array(words, np.int64))


@pytest.mark.parametrize("seed", range(5))
def test_a_table_behaves_as_a_dict_while_rows_grow_shrink_and_go(seed):
    rng, table, model = np.random.default_rng(seed), RowTable(), {}
    for _ in range(60):
        keys = rng.integers(-1500, 1500, rng.integers(1, 600)).tolist()
        longest = rng.choice([1, 3, 40])
        changes = {key: rng.integers(2**62, size=rng.integers(longest)).tolist() for key in keys}
        table.put(run(changes))
        model = {key: body for key, body in (model | changes).items() if body}
        arena, positions = table.store.arena, table.find(np.arange(-1500, 1500)).tolist()
        found = {
            key: arena[at + BODY : at + arena[at + 1]].tolist()
            for key, at in enumerate(positions, -1500)
            if at >= 0
        }
        assert found == model and len(table) == len(model)
    halves = np.concatenate([table.keys(0, 30_000), table.keys(30_000, BUCKETS)])
    assert sorted(halves.tolist()) == sorted(Rows.of(table.snapshot()).keys.tolist()) == sorted(model)


def test_memory_is_given_back_when_rows_go():
    table = RowTable()
    table.put(run({key: [key] * 10 for key in range(50_000)}))
    full = table.nbytes
    table.put(run({key: [] for key in range(500, 50_000)}))
    assert table.nbytes < full / 10


STRIDE_3, TEXT_1, TABLE_1 = 3 << 40, 1 << 32, 1 << 24


@pytest.mark.parametrize(
    ("rows", "sound"),
    [
        (run({1: [0] * 6}, STRIDE_3), True),
        (run({1: []}, GONE), True),
        (run({1: [0] * 4}, TABLE_1 | STRIDE_3 | TEXT_1), True),
        (run({1: [0] * 5}, STRIDE_3), False),
        (run({1: [0] * 3}), False),
        (run({1: [0] * 3}, STRIDE_3 | TEXT_1), False),
        (run({1: []}, TABLE_1 | TEXT_1), False),
        (run({1: []}, 2 * TABLE_1), False),
        (run({1: []}, DIRTY), False),
        (run({1: []}, -(2**63)), False),
        (Rows.of(np.array([1, 99, 0])), False),
        (Rows.of(np.array([1, 0])), False),
    ],
)
def test_only_rows_that_can_be_read_within_their_bounds_are_sound(rows, sound):
    assert rows_are_sound(*rows, 1, 2, 32, False) == sound
