"""Errors that name a column's first bad row, and can list the others that fail the same check.

Then a batch with any number of bad rows is sorted out in one pass for each check.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from helios.errors import BadValue, InvalidInput

T = TypeVar("T")
BadRows = Iterator[tuple[int, str]]
Refusal = tuple[int, str]
"""A record's index, and why it cannot be used."""


def refuse_rows(column: str, bad: np.ndarray, reason: Callable[[int], str]) -> None:
    """Raises `BadValue` if a mask has any row."""
    if bad.any():
        first, *later = np.flatnonzero(bad).tolist()
        raise BadValue(column, first, reason(first), ((row, reason(row)) for row in later))


def each_row(values: Sequence[Any], convert: Callable[[Any, int], T]) -> list[T]:
    """`convert` takes a value and its row, and may raise `BadValue`."""
    try:
        return [convert(value, row) for row, value in enumerate(values)]
    except BadValue as error:
        error.later = _failures(values, convert, error.row + 1)
        raise


def _failures(values: Sequence[Any], convert: Callable[[Any, int], object], first: int) -> BadRows:
    for row in range(first, len(values)):
        try:
            convert(values[row], row)
        except BadValue as error:
            yield row, error.reason


def without_bad_rows(part: list[int], build: Callable[[list[int]], T], refusals: list[Refusal]) -> list[T]:
    """For records of one shape, so that a fault which names no row is a fault of them all."""
    while part:
        try:
            return [build(part)]
        except BadValue as error:
            reasons = {error.row: error.reason, **dict(error.later)}
            refusals += [(part[row], f"{error.column}: {reason}") for row, reason in reasons.items()]
            part = [index for row, index in enumerate(part) if row not in reasons]
        except InvalidInput as error:
            refusals += zip(part, repeat(str(error)))
            break
    return []
