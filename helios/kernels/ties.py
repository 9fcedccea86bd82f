"""Moves a record's time just past that of the one before it, where the two would tie."""

import numpy as np

from helios.kernels.compiler import kernel
from helios.kernels.hashing import absorb
from helios.kernels.tie_rules import FOLLOWS, LATER_WINS

NO_TIME = -(2**62)


@kernel
def entity_keys(kind: int, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    keys = np.empty(len(firsts), np.int64)
    for row in range(len(firsts)):
        keys[row] = absorb(absorb(kind, firsts[row]), seconds[row])
    return keys


@kernel
def settle_times(
    entities: np.ndarray, rules: np.ndarray, times_us: np.ndarray, own_us: np.ndarray, given_us: np.ndarray
) -> None:
    """Changes `times_us`, whose rows are in the order of their partition.

    For each entity's winning record, `own_us` has the time that it came with and `given_us` the one that it got.
    """
    for row in range(len(entities)):
        entity, rule, time_us = entities[row], rules[row], times_us[row]
        if rule == LATER_WINS and time_us < own_us[entity]:
            continue
        if rule == FOLLOWS and given_us[entity] != NO_TIME:
            given_us[entity] += 1
        else:
            given_us[entity] = max(time_us, given_us[entity] + 1)
            own_us[entity] = time_us if rule == LATER_WINS else NO_TIME
        times_us[row] = given_us[entity]
