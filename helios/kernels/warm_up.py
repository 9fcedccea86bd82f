"""Calls each kernel that the service uses on empty arrays, which compiles it or loads it from disk.

Each function is one job for `helios.process.compiling`. Kernels that share routines are in one job.
"""

import numpy as np

from helios.kernels.adjacency.layout import Shape, Work
from helios.kernels.adjacency.reads import find_states, read_records
from helios.kernels.adjacency.refill import changed_rows
from helios.kernels.adjacency.schedule import pop_due
from helios.kernels.adjacency.updates import apply_changes
from helios.kernels.cache import (
    copied_rows,
    copied_words,
    located,
    lookups_of,
    put_longest,
    rows_are_sound,
)
from helios.kernels.grace import begin_read, end_read, open_reads, publish_word
from helios.kernels.hashing import group_rows, number_keys, places_of, text_keys
from helios.kernels.patches import as_patches, whole_rows, whole_starts
from helios.kernels.priority import ID, Ranking, leads_of, set_draws
from helios.kernels.reply import Template, reply, texts_end
from helios.kernels.reservoir import merged_rows
from helios.kernels.rows import Store, build_index, find_rows, keys_in_buckets, put_rows, row_starts, sweep
from helios.kernels.shared_rows import Space, cache_rows, copy_index, mark_clean, reclaim, slide
from helios.kernels.store.numbering import give_numbers
from helios.kernels.subscriptions import (
    Destination,
    Source,
    changed_neighbors,
    count_wants,
    net_wants,
    published_rows,
    subscribers,
)
from helios.kernels.ties import entity_keys, settle_times
from helios.kernels.vertices import CONTENT, Layout, due_vertices, merged_vertices
from helios.kernels.walk import Route
from helios.kernels.widths import held_widths, laid_out, needed_widths

_WORDS, _PAIRS, _STARTS = np.zeros(0, np.int64), np.zeros((0, 2), np.int64), np.zeros(1, np.int64)
_SCRATCH = np.zeros(16, np.int64)
_STORE = Store(_SCRATCH, _WORDS, _SCRATCH.copy())
_SPACE = Space(_WORDS, _WORDS)
_RANKING = Ranking(0, 1, 0, 0.0, 0, 0, ID, _PAIRS)
_SHAPE = Shape(4, 4, ID, 1, False)
_LAYOUT = Layout(_PAIRS, 0, _WORDS, 0, 0)
_ROUTE = Route(_PAIRS, _PAIRS, 0, 0, 1, 0, 0)


def common() -> None:
    set_draws(_RANKING, _WORDS, _WORDS)
    number_keys(_WORDS)
    group_rows(_WORDS, 0)
    row_starts(_WORDS)
    put_rows(_STORE, _WORDS, _STARTS, False)
    find_rows(_STORE, _WORDS)


def tables() -> None:
    places_of(_WORDS, 0, 1)
    keys_in_buckets(_STORE, 0, 0)
    build_index(_STORE)
    sweep(_STORE, 0)


def texts() -> None:
    text_keys(_PAIRS)


def reservoirs() -> None:
    merged_rows(_STORE, _RANKING, _WORDS, _WORDS)


def wide_rows() -> None:
    leads_of(_RANKING, _WORDS)
    held_widths(_WORDS, _WORDS)
    needed_widths(_WORDS, _WORDS, _PAIRS)
    laid_out(_WORDS, _WORDS, _PAIRS)


def trees() -> None:
    work, outcomes = Work(_SCRATCH, _WORDS, _WORDS, _WORDS, _WORDS), np.zeros(0, np.int8)
    apply_changes(_STORE, _SHAPE, _RANKING, work, _PAIRS, _WORDS, _WORDS, _WORDS, outcomes, 0, 0)
    changed_rows(_STORE, _SHAPE, _RANKING, work, _WORDS, _WORDS, _WORDS, _WORDS, _WORDS, _STARTS, outcomes, 0)


def tree_reads() -> None:
    read_records(_STORE, _SHAPE, _RANKING, _WORDS, _WORDS, _WORDS, _WORDS)
    find_states(_STORE, _SHAPE, _WORDS, _WORDS, _WORDS, np.zeros(0, bool), _WORDS)


def vertices() -> None:
    merged_vertices(_STORE, _LAYOUT, _WORDS, _WORDS, CONTENT)


def expiry() -> None:
    due_vertices(_STORE, _LAYOUT)
    pop_due(_PAIRS, _SCRATCH, 0)


def subscriptions() -> None:
    source = Source(_WORDS, _WORDS)
    net_wants(_PAIRS)
    count_wants(_STORE, _PAIRS, 1)
    subscribers(_STORE, _WORDS, 1)
    changed_neighbors(source, source, _WORDS, 1)
    as_patches(source, source, _WORDS)
    published_rows(source, _WORDS, _WORDS, Destination(0, 1, 0, False, False))


def ties() -> None:
    numbers = np.zeros(0, np.int32)
    give_numbers(numbers, _WORDS, 0, _WORDS, numbers)
    entity_keys(0, _WORDS, _WORDS)
    settle_times(numbers, np.zeros(0, np.int8), _WORDS, _WORDS, _WORDS)


def caching() -> None:
    rows_are_sound(_WORDS, _STARTS, 0, 0, 0, False)
    whole_starts(_WORDS, _STARTS)
    whole_rows(_STORE, _WORDS, _STARTS)


def shared_rows() -> None:
    store = _STORE._replace(counters=_SCRATCH.copy())
    cache_rows(store, _SPACE, _WORDS, _STARTS, 0)
    mark_clean(store, _SPACE, _PAIRS)
    reclaim(store, _SPACE)
    copy_index(store, _WORDS)
    slide(store, 0, 0)


def grace() -> None:
    board = _SCRATCH.copy()
    begin_read(board, 0, 0)
    end_read(board, 0)
    open_reads(board, _WORDS)
    publish_word(board, 0, 0)


def answers() -> None:
    template = Template(np.zeros((1, 9), np.int64), np.zeros(0, np.uint8), np.zeros((0, 2), np.int64), 0)
    reply(_STORE, _ROUTE, template, _WORDS, _WORDS, False, 0)


def gathering() -> None:
    lookups = located(_STORE, _PAIRS)
    copied_words(_STORE, lookups)
    copied_rows(_STORE, lookups)
    put_longest(_STORE, _WORDS, _STARTS)
    lookups_of(_STORE, _ROUTE, _WORDS)
    texts_end(np.frombuffer(b"", np.uint8), 0, 0)
