"""A table of latest rows, and readers that go at their own pace."""

import numpy as np

from helios.embeddings.latest import Latest


def put(table, keys, value, present=True):
    keys = np.array(keys, np.int64)
    table.put(keys, np.full((len(keys), table.width), value, np.float32), np.full(len(keys), present))


def read(table, cursor, most=10_000):
    changes = table.changes(cursor, most)
    rows = zip(changes.ids.tolist(), changes.values[:, 0].tolist(), changes.present.tolist(), strict=True)
    return {id: value if present else None for id, value, present in rows}


def test_a_reader_that_falls_behind_gets_each_row_once_as_it_is_now():
    table = Latest(2)
    put(table, [1, 2, 3], 1)
    cursor = table.cursor(from_start=False)
    put(table, [1, 2], 2)
    put(table, [2], 5)
    put(table, [3], 1)
    put(table, [1, 9], 7, present=False)
    assert read(table, cursor) == {1: None, 2: 5}
    assert not table.has_changes(cursor)
    values, present = table.get(np.array([1, 2, 9]))
    assert (values.tolist(), present.tolist()) == ([[0, 0], [5, 5], [0, 0]], [False, True, False])


def test_a_row_that_changes_behind_a_reader_comes_in_the_next_pass():
    table = Latest(1)
    put(table, range(10), 1)
    cursor, seen = table.cursor(from_start=True), {}
    for value in range(2, 6):
        seen |= read(table, cursor, 3)
        put(table, [0, 9], value)
    assert len(seen) == 10
    while table.has_changes(cursor):
        seen |= read(table, cursor, 3)
    assert seen == dict.fromkeys(range(10), 1) | {0: 5, 9: 5}


def test_vertices_that_left_are_kept_until_every_reader_has_seen_them_go():
    table = Latest(1)
    put(table, range(3_000), 1)
    cursor = table.cursor(from_start=False)
    put(table, range(1, 3_000), 0, present=False)
    table.tidy()
    assert read(table, cursor) == dict.fromkeys(range(1, 3_000))
    put(table, range(3_000, 7_000), 1)
    put(table, range(3_000, 7_000), 0, present=False)
    read(table, cursor)
    table.tidy()
    assert read(table, table.cursor(from_start=True)) == {0: 1}


def test_a_row_waits_for_the_text_of_its_id():
    table = Latest(1, has_texts=True)
    cursor = table.cursor(from_start=False)
    put(table, [7, 8], 1)
    assert read(table, cursor) == {}
    table.name(np.array([b"", b"eight"]))
    assert (read(table, cursor), table.unnamed_keys.tolist()) == ({b"eight": 1}, [7])


def test_it_counts_the_rows_that_are_not_finite():
    table = Latest(2)
    put(table, [1, 2, 3], np.nan)
    put(table, [1], 0.5)
    put(table, [2], np.nan, present=False)
    assert (table.not_finite_count, table.present_count) == (1, 2)
