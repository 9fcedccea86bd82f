"""What a watcher is told, against plain dicts, while tables change and are replaced between its pages."""

import random

import numpy as np
import pytest

from graph_worker.embeddings import key_set, watcher
from graph_worker.embeddings.key_set import KeySet
from graph_worker.embeddings.watcher import Watcher
from helios.embeddings.latest import Latest
from helios.web.events import Splitter

KEYS = range(-20, 20)


@pytest.mark.parametrize("seed", range(5))
def test_a_key_set_is_a_set(seed, monkeypatch):
    monkeypatch.setattr(key_set, "_LEAST_RECENT", 8)
    rng, keys, plain = random.Random(seed), KeySet(), set()
    for _ in range(300):
        put = {key: rng.random() < 0.6 for key in rng.sample(range(-50, 50), rng.randrange(12))}
        were_in = keys.exchange(np.array(list(put), np.int64), np.array(list(put.values()), bool))
        assert were_in.tolist() == [key in plain for key in put]
        plain = {key for key in plain | put.keys() if put.get(key, True)}


def change(rng, table, count):
    keys = np.array(rng.sample(KEYS, count), np.int64)
    values = np.float32([[rng.choice([-3, -2, 1, 2, np.nan]) for _ in range(table.width)] for _ in keys])
    table.put(keys, values, np.array([rng.random() < 0.7 for _ in keys]))
    return table


def rows_above(rows, above):
    return {
        key: str(row)
        for key, row, present in rows
        if present and (above is None or any(value > above for value in row))
    }


def current(table, above):
    values, present = table.get(np.array(KEYS))
    return rows_above(zip(KEYS, values.tolist(), present, strict=True), above)


@pytest.mark.parametrize("above", [None, -2.0, 1.0])
@pytest.mark.parametrize("seed", range(10))
def test_a_watcher_can_keep_a_true_copy_of_the_rows_above_its_threshold(seed, above, monkeypatch):
    monkeypatch.setattr(watcher, "_PAGE_ROWS", 3)
    rng, from_start = random.Random(seed), seed % 2 == 1
    table = change(rng, Latest(2), 30)
    watching = Watcher({"V": table}, above, from_start)
    list(watching.survey())
    copy = {} if from_start else current(table, above)

    def read(meanwhile):
        for rows in watching.pages({"V": table}):
            for row in zip(rows.id.tolist(), rows.values.tolist(), rows.present, strict=True) if rows else ():
                was_above, now_above = copy.pop(row[0], None), rows_above([row], above)
                assert above is None or was_above or now_above
                copy.update(now_above)
            meanwhile()

    for _ in range(30):
        change(rng, table, rng.randint(1, 9))
        if rng.random() < 0.3:
            table = change(rng, Latest(rng.randint(1, 3)), 20)
        read(lambda: change(rng, table, 2))  # noqa: B023
        read(lambda: None)
        assert copy == current(table, above)


def test_events_are_whole_wherever_their_bytes_were_cut():
    events = [b"id: 0\n\n", b"event: error\ndata: {}\n\n", b": keep-alive\n\n"]
    stream = b"".join(events)
    for cut in range(len(stream)):
        splitter = Splitter()
        assert splitter.events_in(stream[:cut]) + splitter.events_in(stream[cut:]) == events
