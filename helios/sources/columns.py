"""Builds checked batches from rows that share a layout."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from helios.errors import shown
from helios.schema.model import EdgeType, Schema, VertexType, is_replaced
from helios.schema.sources import Source
from helios.sources.connect import scaled_decimal
from helios.sources.debezium import FULL_IDENTITY, UNCHANGED
from helios.sources.layout import ABSENT, Layout, Path
from helios.updates.bad_values import refuse_rows
from helios.updates.batches import Batch
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.fields import FEATURE
from helios.updates.ordered import Ordered

_PLAIN = {int, float}
_NUMBER = re.compile(r"[-+]?[0-9]{1,100}(\.[0-9]{1,100})?([eE][-+]?[0-9]{1,3})?")
_BASE64 = re.compile(r"(?=.{4,40}$)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_FLAGS: dict[Any, bool] = {
    None: False,
    0: False,
    1: True,
    "0": False,
    "1": True,
    "false": False,
    "true": True,
}


class Columns:
    """Some rows' fields. Its errors are `BadValue` where one row is to blame."""

    def __init__(
        self, schema: Schema, source: Source, layout: Layout, column: Callable[[Path], list[Any]]
    ) -> None:
        self._schema, self._source, self._kind = schema, source, source.kind(schema)
        self._paths, self._column = dict(layout.fields), column
        self._nulls: dict[str, np.ndarray] = {}

    def updates(
        self, places: np.ndarray, are_deletes: bool, rules: np.ndarray, times_us: np.ndarray, now_us: int
    ) -> Ordered:
        """`times_us` stand in if no field is the time."""
        self._deleted = np.full(len(places), True) if are_deletes else self._flags(len(places))
        has_own_times = "time" in self._paths and not are_deletes
        shared: dict[str, Any] = {
            "now_us": now_us,
            "time": self._required("time") if has_own_times else None,
            "time_unit": self._source.time_unit,
            "missing_time_us": times_us,
            "deleted": self._deleted,
            "features": None if are_deletes else self._features(),
        }
        ids = self._required("id") if "id" in self._paths else None
        batch: Batch
        if isinstance(self._kind, VertexType):
            batch = vertex_batch(self._schema, self._kind.name, ids, **shared)
        else:
            weight = self._numbers("weight") if "weight" in self._paths and not are_deletes else None
            ends = self._required("src"), self._required("dst")
            batch = edge_batch(self._schema, self._kind.name, *ends, weight=weight, id=ids, **shared)
        return Ordered(batch, places, rules if is_replaced(self._kind) else None, has_own_times, self._nulls)

    def _required(self, field: str) -> Any:
        values = self._column(path := self._paths[field][0])
        types = set(map(type, values))
        if types == {int}:
            with suppress(OverflowError):
                return np.array(values, np.int64)
        if types <= {int, float, str}:
            return values
        self._refuse(field, values, ABSENT, f"the record has no field {'.'.join(path)}")
        self._refuse(field, values, None, f"{'.'.join(path)} is null")
        return [str(value) if isinstance(value, UUID) else scaled_decimal(value) for value in values]

    def _optional(self, field: str, path: Path) -> tuple[list[Any], bool]:
        """None for a value that is null or was not sent, and whether all the values are plain numbers."""
        values = self._column(path)
        if set(map(type, values)) <= _PLAIN:
            return values, True
        if field in self._source.map:  # a delete needs only to say what it deletes
            needed = [
                None if is_delete else value for value, is_delete in zip(values, self._deleted, strict=True)
            ]
            self._refuse(field, needed, ABSENT, f"the record has no field {'.'.join(path)}")
        if self._source.envelope:
            values = self._of_a_change(field, values)
        return [None if value is ABSENT else value for value in values], False

    def _of_a_change(self, field: str, values: list[Any]) -> list[Any]:
        values = [UNCHANGED if isinstance(value, str) and value == UNCHANGED else value for value in values]
        if isinstance(self._kind, EdgeType):
            self._refuse(field, values, UNCHANGED, f"the change leaves out this large value; {FULL_IDENTITY}")
            return values
        # Empty text is no value either, and must not leave the old one standing.
        nulls = np.array([value is None or (isinstance(value, str) and not value) for value in values])
        if nulls.any():
            name = field.removeprefix(FEATURE)
            self._nulls[name] = nulls | self._nulls.get(name, False)
        return [ABSENT if value is UNCHANGED else value for value in values]

    def _numbers(self, field: str, path: Path | None = None) -> list[Any]:
        values, are_plain = self._optional(field, path or self._paths[field][0])
        if are_plain:
            return values
        values = list(map(_number, values))
        if self._source.envelope:
            refuse_rows(
                field,
                np.array([isinstance(value, str) and bool(_BASE64.fullmatch(value)) for value in values]),
                lambda row: (
                    f"{shown(values[row])} is not a number. If it is a decimal, its scale is in the schema, "
                    "which the record lacks; give the connector decimal.handling.mode=string"
                ),
            )
        return values

    def _features(self) -> dict[str, list[Any]]:
        columns = {}
        for name, feature in self._kind.features.items():
            if not (paths := self._paths.get(field := FEATURE + name)):
                continue
            if feature.is_category:
                values = [str(v) if isinstance(v, UUID) else v for v in self._optional(field, paths[0])[0]]
            elif len(paths) == 1:
                values = self._numbers(field)
            else:
                parts = zip(*(self._numbers(field, path) for path in paths), strict=True)
                values = [None if part.count(None) == len(part) else list(part) for part in parts]
            if values.count(None) < len(values):
                columns[name] = values
        return columns

    def _flags(self, count: int) -> np.ndarray:
        if "delete" not in self._paths:
            return np.zeros(count, bool)
        values = self._column(path := self._paths["delete"][0])
        self._refuse("delete", values, ABSENT, f"the record has no field {'.'.join(path)}")
        flags = [_flag(value) for value in values]
        refuse_rows(
            "delete",
            np.array([flag is None for flag in flags]),
            lambda row: f"{shown(values[row])} is not true or false",
        )
        return np.array(flags, bool)

    def _refuse(self, field: str, values: list[Any], bad: object, reason: str) -> None:
        refuse_rows(field, np.array([value is bad for value in values]), lambda _: reason)


def _number(value: Any) -> Any:
    """Money often travels as text, and a file's cells are read so too."""
    if isinstance(value, str):
        if not (text := value.strip()):
            return None
        return (
            (int(text) if text.lstrip("+-").isdigit() else Decimal(text))
            if _NUMBER.fullmatch(text)
            else value
        )
    if isinstance(value, list) and not set(map(type, value)) <= _PLAIN:
        return [item if isinstance(item, list) else _number(item) for item in value]
    return scaled_decimal(value) if isinstance(value, dict) else value


def _flag(value: Any) -> bool | None:
    if isinstance(value, str):
        return _FLAGS.get(value.lower())
    return _FLAGS.get(value) if value is None or isinstance(value, int) else None
