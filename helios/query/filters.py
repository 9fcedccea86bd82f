"""Plans the `has` and `last` steps of a hop."""

from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np

from helios.errors import shown
from helios.query.model import TESTS, Condition
from helios.query.steps import Steps
from helios.query.syntax import Step, Token
from helios.schema.model import EdgeType, Feature

FILTER_STEPS = ("has", "last")
_WEIGHT = Feature("weight", "float32", (), 0)
_CATEGORY_TESTS = ("eq", "neq", "within")


class Filters(NamedTuple):
    conditions: tuple[Condition, ...]
    window_us: int | None


def plan_filters(steps: Steps, edge: EdgeType) -> Filters:
    """Takes every `has` and `last` that comes next."""
    conditions, window_us = set(), None
    while any(map(steps.is_next, FILTER_STEPS)):
        if steps.is_next("has"):
            conditions.add(_condition(steps, steps.take("has"), edge))
            continue
        step = steps.take("last")
        if window_us:
            raise steps.error(step.name, "a hop can have one last")
        window_us = steps.duration(steps.arguments(step, "text")[0])
    in_order = sorted(conditions, key=lambda each: (each.feature or "", each.test, each.values))
    return Filters(tuple(in_order), window_us)


def _condition(steps: Steps, step: Step, edge: EdgeType) -> Condition:
    name, call = steps.arguments(step, "text", "call")
    fields = {_WEIGHT.name: _WEIGHT, **edge.features}
    field = fields[steps.known(name, f"field of {edge.name}", fields)]
    if field.name == _WEIGHT.name and field is not _WEIGHT:
        raise steps.error(
            name, f"{edge.name} has a feature named weight too, so has cannot tell which is meant"
        )
    if field.shape:
        raise steps.error(name, f"has needs a single value, but {field.name} is {field.type_text}")
    test = steps.known_in_any_case(call, "test", TESTS)
    if field.is_category and test not in _CATEGORY_TESTS:
        raise steps.error(call, f"{field.name} is a category, which has no order; use eq, neq or within")
    if not call.arguments:
        raise steps.error(call, f"{test} needs a value")
    if test != "within" and len(call.arguments) > 1:
        raise steps.error(call.arguments[1], f"{test} takes one value; within takes several")
    values: set[Any] = {_value(steps, token, field) for token in call.arguments}
    return Condition(None if field is _WEIGHT else field.name, test, tuple(sorted(values)))


def _value(steps: Steps, token: Token, field: Feature) -> int | float | str:
    if token.keyword:
        raise steps.error(token.keyword, "expected a value with no name")
    if field.is_category:
        if token.kind != "text":
            raise steps.error(token, f"{field.name} is a category, so expected its text in quotes")
        return steps.known(token, f"value of {field.name}", field.values) if field.values else token.value
    if token.kind != "number":
        raise steps.error(token, f"{field.name} is {field.dtype}, so expected a number with no quotes")
    return _whole(steps, token, field) if field.dtype == "int64" else _float(steps, token, field)


def _whole(steps: Steps, token: Token, field: Feature) -> int:
    try:
        number = Decimal(token.value)  # a float would lose the last digits of a large one
    except InvalidOperation:
        number = Decimal("Infinity")
    if not -(2**63) <= number < 2**63:
        raise steps.error(token, f"{field.name} is int64, which cannot hold {shown(token.value)}")
    if number != int(number):
        raise steps.error(token, f"{field.name} is int64, so expected a whole number")
    return int(number)


def _float(steps: Steps, token: Token, field: Feature) -> float:
    number = float(token.value) + 0.0  # so that -0 is 0
    with np.errstate(over="ignore"):
        if not np.isfinite(np.array(number, field.dtype)):
            raise steps.error(token, f"{field.name} is {field.dtype}, which cannot hold {shown(token.value)}")
    return number
