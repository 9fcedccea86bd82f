"""Answers a walk query from a store."""

import numpy as np

from helios import limits
from helios.errors import InvalidInput, TooLarge
from helios.kernels.hashing import number_keys
from helios.kernels.store.lanes import NO_LOWER_BOUND, NO_UPPER_BOUND
from helios.kernels.store.walkers import Law
from helios.kernels.store.walks import SEED_KEY, SEED_NUMBER, Starts, Visits, walk_on
from helios.query.model import Plan
from helios.store.allowance import UNBOUNDED, Allowance, walk_allowance
from helios.store.arrays import as_texts
from helios.store.law import law_of, walk_of
from helios.store.moments import Moments
from helios.store.questions import Ask
from helios.store.sharded_walks import walk_across
from helios.store.shards import Shards, known_texts
from helios.store.store import Store
from helios.store.ways import ways_of
from helios.tables.entries import keys_of
from helios.walks import Walks

_PIECE_EDGES = 1 << 20  # examined while writes wait
_PIECE_SEEDS = 4096
_GROUP_WALKERS, _GROUP_STEPS = 256, 1 << 16
_FIRST_VISITS, _COPIED_VISITS = 1 << 22, 1 << 16


def check_walk_size(plan: Plan, seed_count: int) -> None:
    walk = walk_of(plan)
    steps, most = walk.count * walk.length, limits.MAX_ANSWER_EDGES
    if seed_count * steps > most:
        raise TooLarge(
            f"the walks of {seed_count:,} seeds could take {seed_count * steps:,} steps, and one request can ask for "
            f"{most:,}; ask for at most {most // steps:,} seeds at a time"
        )


def walks(
    store: Store,
    plan: Plan,
    seeds: np.ndarray,
    moments: Moments,
    salt: int,
    start_us: np.ndarray | None = None,
    *,
    ask: Ask | None = None,
    bounded: bool = False,
) -> Walks:
    """`bounded` holds it to the limits of one request."""
    if bounded:
        check_walk_size(plan, len(seeds))
    shards, starts = Shards(store, plan, ask), _starts(plan, seeds, moments, salt, start_us)
    allowance = walk_allowance(bounded)
    if shards.count > 1:
        visits = walk_across(shards, starts, allowance)
    else:
        visits = _walk(store, plan, starts, moments.earliest_us, allowance)
    return Walks(
        visits.offsets, plan.types, _ids(shards, visits, seeds, allowance), visits.kind, visits.time_us
    )


def examined_edges(
    store: Store,
    plan: Plan,
    seeds: np.ndarray,
    moments: Moments,
    salt: int,
    start_us: np.ndarray | None = None,
) -> int:
    """The work of these walks: every probe of a search, and every edge that was read for a draw."""
    allowance = Allowance(UNBOUNDED, "")
    _walk(store, plan, _starts(plan, seeds, moments, salt, start_us), moments.earliest_us, allowance)
    return UNBOUNDED - allowance.left


def _starts(
    plan: Plan, seeds: np.ndarray, moments: Moments, salt: int, start_us: np.ndarray | None
) -> Starts:
    walk, keys = walk_of(plan), keys_of(seeds)
    if start_us is None:
        start_us = np.full(len(seeds), NO_UPPER_BOUND + 1 if walk.time == "backward" else NO_LOWER_BOUND)
    elif walk.time is None:
        raise InvalidInput("start needs a query whose walks have time='forward' or time='backward'")
    return Starts(np.column_stack([keys, keys, start_us, *moments]), walk.count, salt)


def _walk(store: Store, plan: Plan, starts: Starts, as_of_us: int, allowance: Allowance) -> Visits:
    law, total = law_of(plan), len(starts.seeds) * starts.walks_a_seed
    group, done = _group_size(law, total), 0
    visits = _visits(np.zeros(total + 1, np.int64), min(total * (law.length + 1), _FIRST_VISITS))
    while done < total:
        visits = _with_room(visits, visits.offsets[done], min(group, total - done) * (law.length + 1))
        first_seed = done // starts.walks_a_seed
        seeds = starts.seeds[first_seed : first_seed + _PIECE_SEEDS]
        piece = visits._replace(offsets=visits.offsets[: (first_seed + len(seeds)) * starts.walks_a_seed + 1])
        with store.turns.reading():  # numbers and addresses last only as long as the turn
            seeds[:, SEED_NUMBER] = store.vertices[plan.seed_type].numbering.find(seeds[:, SEED_KEY])
            ways, _ = ways_of(store, plan, as_of_us)
            done, examined = walk_on(ways, law, starts, piece, done, group, _PIECE_EDGES, allowance.left)
        allowance.spend(examined)
    used = visits.offsets[-1]
    columns = [column[:used] for column in visits[1:]]
    # A view keeps its whole array, which matters to a caller who keeps many small answers.
    return Visits(visits.offsets, *(map(np.copy, columns) if used < _COPIED_VISITS else columns))


def _group_size(law: Law, walks: int) -> int:
    """A group is never left half way, so it is smaller where a walk can take many trials."""
    trials = law.length * max(1, law.back, law.away) / min(1, law.back, law.away)
    return max(1, min(walks, _GROUP_WALKERS, _GROUP_STEPS // law.length, int(4 * _PIECE_EDGES / trials)))


def _visits(offsets: np.ndarray, room: int) -> Visits:
    return Visits(offsets, *(np.empty(room, np.int64) for _ in range(3)))


def _with_room(visits: Visits, used: int, more: int) -> Visits:
    if used + more <= len(visits.key):
        return visits
    longer = _visits(visits.offsets, 4 * len(visits.key))
    for target, source in zip(longer[1:], visits[1:], strict=True):
        target[:used] = source[:used]
    return longer


def _ids(shards: Shards, visits: Visits, seeds: np.ndarray, allowance: Allowance) -> np.ndarray:
    kinds = [shards.store.schema.vertices[name] for name in shards.plan.types]
    if all(kind.id == "int" for kind in kinds):
        return visits.key
    ids, firsts, size = np.empty(len(visits.key), object), visits.offsets[:-1], 0
    # The graph may never have heard of a seed.
    seed_texts = seeds if seeds.dtype.kind == "S" else seeds.astype("S")
    ids[firsts] = np.repeat(as_texts(seed_texts), walk_of(shards.plan).count)
    size += int(np.strings.str_len(seed_texts).sum()) * walk_of(shards.plan).count
    for number, kind in enumerate(kinds):
        is_own = visits.kind == number
        is_own[firsts] = False
        keys, places = number_keys(visits.key[is_own])
        texts = shards.describe(kind.name, keys, None).texts
        texts = keys.astype("S") if texts is None else texts
        size += int(np.strings.str_len(texts)[places].sum())
        ids[is_own] = known_texts(shards.store, kind.name, texts)[places]
    allowance.check_answer(0, size + 19 * len(ids))
    return ids
