"""A walk query, as its kernels take it."""

from helios.kernels.store import walkers
from helios.kernels.store.walkers import Law
from helios.query.model import BIASES, Plan, Walk

_DIRECTIONS = {None: walkers.ANY_TIME, "forward": walkers.FORWARD, "backward": walkers.BACKWARD}


def walk_of(plan: Plan) -> Walk:
    assert plan.traversal and isinstance(plan.traversal.method, Walk)
    return plan.traversal.method


def law_of(plan: Plan) -> Law:
    assert plan.traversal
    walk, half_life_us = walk_of(plan), plan.traversal.half_life_us
    bias, per_us = BIASES.index(plan.traversal.bias), 1 / half_life_us if half_life_us else 0.0
    return Law(walk.length, _DIRECTIONS[walk.time], bias, per_us, 1 / walk.p, 1 / walk.q)
