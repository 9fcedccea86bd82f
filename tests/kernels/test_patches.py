from random import Random

import numpy as np
import pytest

from helios.kernels.cache import rows_are_sound
from helios.kernels.patches import as_patches, whole_rows, whole_starts
from helios.kernels.rows import BODY, PATCH
from helios.kernels.subscriptions import Source
from helios.tables.rows import Rows, RowTable

KEY = 7


def row(entries, text=1, features=1):
    """An entry is a number, from which its words follow. Any room beyond one word of each kind is zeros."""
    body = [
        word
        for n in entries
        for word in (n, 10 * n, n % 3, n + 1, *[0] * (text - 1), n % 2, *[0] * (features - 1))
    ]
    return np.array([KEY, BODY + len(body) | text << 32 | (3 + text + features) << 40, *body], np.int64)


def change(old, new):
    first = np.zeros(1, np.int64)
    words = as_patches(Source(old, first), Source(new, first), first + 1).words
    return words[: words[1] & 0xFFFFFF].copy()


def after(held, sent):
    table, rows = RowTable(), Rows.of(sent)
    table.put(Rows.of(held))
    assert rows_are_sound(*rows, 1, 1, 32, True)
    return whole_rows(table.store, *rows)[0].tolist()


def edited(entries, random):
    entries = [n for n in entries if random.random() < 0.93]
    for _ in range(random.choice([0, 1, 1, 3, 20])):
        entries.insert(random.randint(0, len(entries)), random.randrange(1, 10**6))
    return entries


def test_any_change_gives_the_new_row():
    patches = 0
    for seed in range(500):
        random = Random(seed)
        old = random.sample(range(1, 10**6), random.randint(1, 40))
        new = row(edited(old, random))
        sent = change(row(old), new)
        assert after(row(old), sent) == new.tolist(), seed
        assert whole_starts(*Rows.of(sent)).tolist() == [0, len(new)]
        assert len(sent) <= len(new) // (2 if sent[1] & PATCH else 1)
        patches += bool(sent[1] & PATCH)
    assert 200 < patches < 500


def test_one_new_edge_is_sent_without_the_others():
    assert len(change(row(range(25, 0, -1)), row(range(26, 1, -1)))) == BODY + 3 + 5


@pytest.mark.parametrize("held", [range(2, 27), range(1, 25), [2, 1, *range(3, 26)], []])
def test_a_patch_is_left_out_for_any_other_row(held):
    assert after(row(held), change(row(range(1, 26)), row(range(2, 27)))) == []


@pytest.mark.parametrize(("held", "sent"), [((1, 1), (3, 2)), ((3, 2), (1, 1)), ((2, 1), (1, 2))])
def test_a_patch_fits_a_row_that_was_laid_out_at_another_width(held, sent):
    old, new = range(1, 26), range(2, 27)
    assert after(row(old, *held), change(row(old, *sent), row(new, *sent))) == row(new, *sent).tolist()


def test_a_forged_patch_is_refused_or_gives_a_sound_row():
    old, outcomes = row(range(1, 26)), set()
    patch = change(old, row([*range(1, 9), 99, *range(12, 26)]))
    for seed in range(3000):
        random, forged = Random(seed), patch.copy()
        forged[random.randrange(1, len(forged))] ^= 1 << random.randrange(63)
        if rows_are_sound(*Rows.of(forged), 1, 1, 32, True):
            made = np.array(after(old, forged), np.int64)
            assert rows_are_sound(*Rows.of(made), 1, 1, 32, False), seed
            outcomes.add(len(made) > 0)
    assert outcomes == {True, False}
