"""Walks over several graph shards. In each round every walker is tried by the owner of its vertex."""

import numpy as np

from helios.kernels.store.node2vec import ACCEPTED, DEPENDS_ON_LINK
from helios.kernels.store.walkers import (
    CHOICES,
    HERE,
    HERE_TYPE,
    LAST,
    LAST_TYPE,
    NEXT,
    NEXT_TIME,
    NEXT_TYPE,
    STEP,
    TIME,
    TRIAL,
)
from helios.kernels.store.walks import Starts, Visits, started_walkers, verdicts_on
from helios.store.allowance import Allowance
from helios.store.arrays import bounds_of, rows_between
from helios.store.law import law_of
from helios.store.questions import Try
from helios.store.shards import Shards

_ROUND_TRIALS = 1 << 14
# A round and a trial take about as long as examining this many edges on one shard.
_ROUND_EDGES, _TRIAL_EDGES = 5_000, 8


def walk_across(shards: Shards, starts: Starts, allowance: Allowance) -> Visits:
    total, seeds_a_part = (
        len(starts.seeds) * starts.walks_a_seed,
        max(1, _ROUND_TRIALS // starts.walks_a_seed),
    )
    logs = [np.empty((0, 5), np.int64)]
    for first in range(0, len(starts.seeds), seeds_a_part):
        walkers = started_walkers(starts._replace(seeds=starts.seeds[first : first + seeds_a_part]))
        for part in range(0, len(walkers), _ROUND_TRIALS):
            logs += _steps(
                shards, walkers[part : part + _ROUND_TRIALS], first * starts.walks_a_seed + part, allowance
            )
    log = np.concatenate(logs)
    offsets, columns = bounds_of(np.bincount(log[:, 0], minlength=total)), np.empty((3, len(log)), np.int64)
    columns[:, offsets[log[:, 0]] + log[:, 1]] = log[:, 2:].T
    return Visits(offsets, *columns)


def _steps(shards: Shards, walkers: np.ndarray, first_walk: int, allowance: Allowance) -> list[np.ndarray]:
    """Every visit, as its walk, step, key, type and time."""
    law, walks = law_of(shards.plan), first_walk + np.arange(len(walkers))
    logs = [np.column_stack([walks, walkers[:, [STEP, HERE, HERE_TYPE]], np.zeros_like(walks)])]
    while len(walkers):
        # Several trials at once, and more after a rejection, since a round costs more than a trial.
        most = 1 if law.back == law.away == 1 else max(1, _ROUND_TRIALS // len(walkers))
        counts = np.minimum(walkers[:, TRIAL] + 8, most)
        owners, trials = np.repeat(np.arange(len(walkers)), counts), np.repeat(walkers, counts, axis=0)
        trials[:, TRIAL] = rows_between(walkers[:, TRIAL], walkers[:, TRIAL] + counts)
        accepted = np.flatnonzero(_verdicts(shards, trials, allowance) == ACCEPTED)
        firsts = accepted[np.flatnonzero(np.diff(owners[accepted], prepend=-1))]
        decided, chosen = owners[firsts], trials[firsts]
        chosen[:, [LAST_TYPE, LAST, HERE_TYPE, HERE, TIME]] = chosen[
            :, [HERE_TYPE, HERE, NEXT_TYPE, NEXT, NEXT_TIME]
        ]
        chosen[:, STEP] += 1
        chosen[:, TRIAL] = 0
        moved = chosen[:, CHOICES] > 0
        logs.append(np.column_stack([walks[decided], chosen[:, [STEP, HERE, HERE_TYPE, TIME]]])[moved])
        walkers[:, TRIAL] += counts
        walkers[decided] = chosen
        goes_on = np.ones(len(walkers), bool)
        goes_on[decided] = moved & (chosen[:, STEP] < law.length)
        walkers, walks = walkers[goes_on], walks[goes_on]
    return logs


def _verdicts(shards: Shards, trials: np.ndarray, allowance: Allowance) -> np.ndarray:
    """Fills in the trials' proposals. One that has none is accepted, and ends its walk."""
    allowance.spend(_ROUND_EDGES + _TRIAL_EDGES * len(trials))
    for rows, tried in shards.ask(trials[:, HERE], lambda rows: Try(trials[rows], False)):
        trials[rows, NEXT_TYPE : CHOICES + 1] = tried.results
        allowance.spend(tried.examined)
    verdicts = verdicts_on(law_of(shards.plan), trials)
    if len(doubtful := np.flatnonzero(verdicts == DEPENDS_ON_LINK)):
        for rows, tried in shards.ask(trials[doubtful, LAST], lambda rows: Try(trials[doubtful[rows]], True)):
            verdicts[doubtful[rows]] = tried.results
            allowance.spend(tried.examined)
    return verdicts
