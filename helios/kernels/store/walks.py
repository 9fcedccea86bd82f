"""Random walks. docs/sampling.md is the specification."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import allocating_routine, kernel, routine, subroutine
from helios.kernels.hashing import WALK_STREAM, absorb
from helios.kernels.memory import prefetch_address
from helios.kernels.store.by_time import (
    BAND_WORDS,
    BANDS_A_WAY,
    draw_by_decay,
    draw_by_rank,
    draw_uniformly,
    prefetch_bands,
)
from helios.kernels.store.by_weight import DIGITS, draw_by_weight
from helios.kernels.store.node2vec import DEPENDS_ON_LINK, decide_by_links, verdict_on
from helios.kernels.store.walkers import (
    AS_OF,
    BY_WEIGHT,
    CHOICES,
    CLOCK,
    HASH,
    HERE,
    HERE_TYPE,
    LAST,
    LAST_TYPE,
    LINEAR,
    NEXT,
    NEXT_TIME,
    NEXT_TYPE,
    ROW,
    STEP,
    TIME,
    TIME_DECAY,
    TRIAL,
    UNIFORM,
    WALKER_WORDS,
    WAY,
    Group,
    Law,
    find_candidates,
    group_of,
    ways_at,
)
from helios.kernels.store.ways import (
    KEYS,
    NEIGHBOR_TYPE,
    NEIGHBORS,
    SPANS,
    TIMES,
    Ways,
    about,
    key_of,
    neighbor_at,
    word_at,
)

# The columns of `Starts.seeds`.
SEED_KEY, SEED_NUMBER, SEED_START, SEED_AS_OF, SEED_CLOCK = range(5)

# The columns of a group's log of steps.
_WALKER, _STEP, _TYPE, _VERTEX, _TIME = range(5)


class Starts(NamedTuple):
    seeds: np.ndarray
    walks_a_seed: int
    salt: int


class Visits(NamedTuple):
    offsets: np.ndarray
    key: np.ndarray
    kind: np.ndarray
    time_us: np.ndarray


class _Scratch(NamedTuple):
    aims: np.ndarray
    digits: np.ndarray
    bands: np.ndarray
    lists: np.ndarray
    """Four lists of walkers."""


@allocating_routine
def _scratch_for(group: Group) -> _Scratch:
    size, bands = (
        len(group.walkers),
        np.empty((BANDS_A_WAY * group.stretches.shape[1], BAND_WORDS), np.float64),
    )
    return _Scratch(
        np.empty((size, 3), np.float64), np.empty(DIGITS, np.int64), bands, np.empty((4, size), np.uint64)
    )


@routine
def _prefetch_vertex(ways: Ways, kind: int, vertex: int) -> None:
    """Its first and last way's spans, which are nearly always all."""
    first, way_count = ways_at(ways, kind)
    if way_count:
        prefetch_address(about(ways, first, SPANS) + 32 * vertex)
        prefetch_address(about(ways, first + way_count - 1, SPANS) + 32 * vertex)
    prefetch_address(ways.types[uint64(kind), KEYS] + 8 * vertex)


@routine
def _start(starts: Starts, walk: int, walkers: np.ndarray, walker: int) -> None:
    seeds, seed = starts.seeds, walk // starts.walks_a_seed
    of_seed = absorb(absorb(absorb(0, starts.salt), WALK_STREAM), seeds[seed, SEED_KEY])
    walkers[walker, HASH] = absorb(of_seed, walk - seed * starts.walks_a_seed)
    walkers[walker, STEP] = walkers[walker, TRIAL] = walkers[walker, HERE_TYPE] = 0
    walkers[walker, HERE], walkers[walker, TIME] = seeds[seed, SEED_NUMBER], seeds[seed, SEED_START]
    walkers[walker, AS_OF], walkers[walker, CLOCK] = seeds[seed, SEED_AS_OF], seeds[seed, SEED_CLOCK]


@routine
def _list_those_with_a_choice(walkers: np.ndarray, active: np.ndarray) -> int:
    """Shortens the list in place. One pass without a branch spares every later pass its mispredictions."""
    count = 0
    for walker in active:
        active[uint64(count)] = walker
        count += walkers[walker, CHOICES] > 0
    return count


@subroutine
def _propose(ways: Ways, law: Law, group: Group, scratch: _Scratch, active: np.ndarray) -> tuple[int, int]:
    """Lists first the walkers that have a choice, and sets their NEXT. Gives their count and the edges examined."""
    walkers, examined = group.walkers, 0
    active = active[: _list_those_with_a_choice(walkers, active)]
    if law.bias == BY_WEIGHT:
        examined += draw_by_weight(ways, group, active, scratch.aims, scratch.digits)
        active = active[: _list_those_with_a_choice(walkers, active)]
    elif law.bias == TIME_DECAY:
        for walker in active:
            prefetch_bands(ways, group, walker)
    for walker in active:
        if law.bias == UNIFORM:
            draw_uniformly(ways, group, walker)
        elif law.bias == LINEAR:
            draw_by_rank(ways, group, walker)
        elif law.bias == TIME_DECAY:
            examined += draw_by_decay(ways, law, group, walker, scratch.bands)
        way, row = walkers[walker, WAY], walkers[walker, ROW]
        prefetch_address(about(ways, way, NEIGHBORS) + 4 * row)
        prefetch_address(about(ways, way, TIMES) + 8 * row)
    for walker in active:
        way, row = walkers[walker, WAY], walkers[walker, ROW]
        kind, vertex = about(ways, way, NEIGHBOR_TYPE), neighbor_at(ways, way, row)
        walkers[walker, NEXT_TYPE], walkers[walker, NEXT] = kind, vertex
        walkers[walker, NEXT_TIME] = word_at(ways, way, TIMES, row)
        _prefetch_vertex(ways, kind, vertex)
    return len(active), examined + len(active)


@subroutine
def _walk_group(
    ways: Ways, law: Law, group: Group, scratch: _Scratch, size: int, log: np.ndarray, most_examined: int
) -> tuple[int, int]:
    """Gives the steps that were logged, and the edges examined. It gives up once those are too many."""
    walkers, lists = group.walkers, scratch.lists
    active, arrived, doubtful, verdicts = lists[0], lists[1], lists[2], lists[3]
    for walker in range(size):
        active[walker] = arrived[walker] = walker
    active_count, arrived_count, logged, examined = size, size, 0, 0
    is_first_order = law.back == 1 and law.away == 1
    while active_count and examined <= most_examined:
        examined += find_candidates(ways, law, group, arrived[:arrived_count])
        active_count, work = _propose(ways, law, group, scratch, active[:active_count])
        examined += work
        if not is_first_order:
            doubts = 0
            for at in active[:active_count]:
                verdicts[at], doubtful[doubts] = verdict_on(law, walkers, at), at
                doubts += verdicts[at] == DEPENDS_ON_LINK
            examined += decide_by_links(ways, law, group, doubtful[:doubts], verdicts)
        left = arrived_count = 0
        for at in active[:active_count]:
            if is_first_order or verdicts[at]:
                walkers[at, LAST_TYPE], walkers[at, LAST] = walkers[at, HERE_TYPE], walkers[at, HERE]
                log[logged, _TYPE] = walkers[at, HERE_TYPE] = walkers[at, NEXT_TYPE]
                log[logged, _VERTEX] = walkers[at, HERE] = walkers[at, NEXT]
                log[logged, _TIME] = walkers[at, TIME] = walkers[at, NEXT_TIME]
                log[logged, _STEP] = walkers[at, STEP] = walkers[at, STEP] + 1
                log[logged, _WALKER], walkers[at, TRIAL] = at, 0
                logged += 1
                if walkers[at, STEP] == law.length:
                    continue
                arrived[arrived_count] = at
                arrived_count += 1
            else:
                walkers[at, TRIAL] += 1
            active[left] = at
            left += 1
        active_count = left
    return logged, examined


@kernel
def walk_on(
    ways: Ways, law: Law, starts: Starts, visits: Visits, walk: int, group_size: int, enough: int, most: int
) -> tuple[int, int]:
    """Adds walks from this one on, until it has examined `enough` edges or `visits` may be too short.

    Gives the next walk, and the edges examined. If those are more than `most`, the walks are not whole.
    """
    group = group_of(ways, np.empty((group_size, WALKER_WORDS), np.int64))
    scratch, log = _scratch_for(group), np.empty((group_size * law.length, _TIME + 1), np.int64)
    offsets, examined = visits.offsets, 0
    while walk < len(offsets) - 1 and examined < enough:
        size = min(group_size, len(offsets) - 1 - walk)
        if offsets[walk] + size * (law.length + 1) > len(visits.key):
            break
        for walker in range(size):
            _start(starts, walk + walker, group.walkers, walker)
            _prefetch_vertex(ways, 0, group.walkers[walker, HERE])
        logged, work = _walk_group(ways, law, group, scratch, size, log, most - examined)
        examined += work
        for walker in range(size):
            at = offsets[walk + walker]
            visits.key[at], visits.time_us[at] = (
                starts.seeds[(walk + walker) // starts.walks_a_seed, SEED_KEY],
                0,
            )
            visits.kind[at] = 0
            offsets[walk + walker + 1] = at + 1 + group.walkers[walker, STEP]
        for step in range(logged):
            at = offsets[walk + log[step, _WALKER]] + log[step, _STEP]
            visits.key[at], visits.time_us[at] = (
                key_of(ways, log[step, _TYPE], log[step, _VERTEX]),
                log[step, _TIME],
            )
            visits.kind[at] = log[step, _TYPE]
        walk += size
    return walk, examined


@kernel
def started_walkers(starts: Starts) -> np.ndarray:
    """For walks across shards, as are the next two kernels."""
    walkers = np.zeros((len(starts.seeds) * starts.walks_a_seed, WALKER_WORDS), np.int64)
    for walk in range(len(walkers)):
        _start(starts, walk, walkers, walk)
    return walkers


@kernel
def take_trials(ways: Ways, law: Law, walkers: np.ndarray, only_links: bool) -> tuple[np.ndarray, int]:
    """Proposes an edge to each walker, or with `only_links`, gives verdicts on those. Also the edges examined."""
    group = group_of(ways, walkers)
    scratch = _scratch_for(group)
    everyone, verdicts = scratch.lists[0], scratch.lists[1]
    for walker in range(len(walkers)):
        everyone[walker] = walker
    if only_links:
        return verdicts, decide_by_links(ways, law, group, everyone, verdicts)
    examined = find_candidates(ways, law, group, everyone)
    return verdicts, examined + _propose(ways, law, group, scratch, everyone)[1]


@kernel
def verdicts_on(law: Law, walkers: np.ndarray) -> np.ndarray:
    verdicts = np.empty(len(walkers), np.int64)
    for walker in range(len(walkers)):
        verdicts[walker] = verdict_on(law, walkers, walker)
    return verdicts
