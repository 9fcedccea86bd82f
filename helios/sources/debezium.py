"""Says what a Debezium change does to the graph."""

import re
from collections.abc import Callable
from typing import Any
from uuid import UUID

from helios.errors import InvalidInput, shown
from helios.kernels.tie_rules import FOLLOWS, IN_ORDER, LATER_WINS
from helios.schema.model import EdgeType, VertexType, is_replaced
from helios.sources.connect import scaled_decimal, unwrapped
from helios.sources.formats import Fields
from helios.sources.layout import ABSENT, Layout
from helios.sources.rows import Row
from helios.updates.fields import identity
from helios.updates.times import LATEST_US

UNCHANGED = "__debezium_unavailable_value"
"""Stands for a large value that an update left as it was."""
_BLANK = re.compile(r"[-0.]*|AA==")
FULL_IDENTITY = "in PostgreSQL, set the table's REPLICA IDENTITY to FULL"


def is_change(record: Fields) -> bool:
    return "op" in record and ("after" in record or "before" in record)


def row_of(change: Fields) -> Fields:
    """The newest state of the row that it has."""
    return next((row for row in (change.get("after"), change.get("before")) if isinstance(row, dict)), {})


class Changes:
    def __init__(self, kind: EdgeType | VertexType, layout_of: Callable[[Fields], Layout]) -> None:
        self._kind, self._layout_of = kind, layout_of
        self._identity = ["id"] if isinstance(kind, VertexType) else identity(kind)[:2]

    def rows(self, change: Fields | None, read_key: Callable[[], Fields | None]) -> list[Row]:
        """`change` is None for a tombstone. Raises `InvalidInput` for one that the graph cannot follow."""
        if change is None:
            # It repeats the delete before it, unless compaction has removed that.
            key = self._key(read_key) if is_replaced(self._kind) else None
            return [Row(key, True, FOLLOWS)] if key and self._ends(key) else []
        operation, time_us = change.get("op"), _time_of(change)
        if operation in ("c", "r"):
            # A snapshot's rows have the time of their reading, which may be after that of the changes that follow.
            return [Row(_after(change), False, IN_ORDER if operation == "r" else LATER_WINS, time_us)]
        if operation == "t":
            raise InvalidInput("the table was truncated, which names no rows, so the graph still has them")
        if operation not in ("u", "d"):
            found = "it has no op" if operation is None else f"its op is {shown(operation)}"
            raise InvalidInput(f"not a Debezium change of a row: {found}")
        if not is_replaced(self._kind):
            return self._of_an_event(change)
        old = self._old_row(change, self._key(read_key))
        if operation == "d":
            if old is None or None in self._ends(old):
                raise InvalidInput(self._lacks_old_row("a delete"))
            return [Row(old, True, LATER_WINS, time_us)]
        new = Row(_after(change), False, LATER_WINS, time_us)
        if old is None and isinstance(self._kind, EdgeType):
            raise InvalidInput(self._lacks_old_row("an update, which may have moved the edge,"))
        if old is None or None in (ends := self._ends(old)) or ends == self._ends(new.fields):
            return [new]
        return [Row(old, True, LATER_WINS, time_us), new]

    def _of_an_event(self, change: Fields) -> list[Row]:
        """An update that changes nothing which is read is no new event."""
        advice = f'{self._kind.name} edges are events; that needs a type with kind = "state"'
        if change["op"] == "d":
            raise InvalidInput(f"a delete cannot be followed, since {advice}")
        before, after = change.get("before"), _after(change)
        if not isinstance(before, dict) or not self._ends(before):
            raise InvalidInput(
                f"an update without its old row may have changed the edge, but {advice}. Or {FULL_IDENTITY}"
            )
        layout = self._layout_of(after)
        old, new = layout.read_from(before), layout.read_from(after)
        if changed := [
            path for path, value in new.items() if value not in (old.get(path, ABSENT), UNCHANGED)
        ]:
            raise InvalidInput(f"an update of {', '.join(changed)} cannot be followed, since {advice}")
        # With a mapped time it is the same edge again, which a source that started late may lack.
        return [Row(after, False, LATER_WINS)] if "time" in dict(layout.fields) else []

    def _key(self, read_key: Callable[[], Fields | None]) -> Fields | None:
        return (key := read_key()) and unwrapped(key)

    def _ends(self, row: Fields) -> list[Any]:
        """Or a vertex's ID. Empty if the row lacks any."""
        ends = self._layout_of(row).values_of(row, self._identity)
        return [] if any(end is ABSENT for end in ends) else ends

    def _old_row(self, change: Fields, key: Fields | None) -> Fields | None:
        before = change.get("before")
        if isinstance(before, dict) and self._ends(before):  # noqa: SIM102
            if key is None or not self._is_filler(before, key, change["op"]):
                return before
        return key if key and self._ends(key) else None

    def _is_filler(self, before: Fields, key: Fields, operation: str) -> bool:
        """Where the database sends only the key, Debezium fills the other columns with null, 0 or their default."""
        paths, ends = (
            dict(self._layout_of(before).fields),
            zip(self._identity, self._ends(before), strict=True),
        )
        outside = [end for role, end in ends if paths[role][0][0] not in key]
        if not outside or not all(map(_is_blank, outside)):
            return False
        # An update has no `before` at all then, unless it was written by something else.
        return operation == "d" or all(_is_blank(value) for name, value in before.items() if name not in key)

    def _lacks_old_row(self, change: str) -> str:
        needed = "the vertex's ID" if isinstance(self._kind, VertexType) else "the old ends"
        return f"{change} needs {needed} in the record's key or in `before`; {FULL_IDENTITY}"


def _is_blank(value: Any) -> bool:
    """Null, or zero as a number, a text, a UUID or a decimal."""
    value = str(value) if isinstance(value, UUID) else scaled_decimal(value)
    if isinstance(value, str):
        return bool(_BLANK.fullmatch(value))
    return not value


def _after(change: Fields) -> Fields:
    if not isinstance(after := change.get("after"), dict):
        raise InvalidInput("not a Debezium change of a row: `after` is not an object")
    return after


def _time_of(change: Fields) -> int | None:
    """When the database made it, or failing that, when Debezium read it."""
    for fields in (change.get("source"), change):
        for name, unit_us in (("ts_us", 1), ("ts_ms", 1000)) if isinstance(fields, dict) else ():
            if type(time := fields.get(name)) is int and time > 0:  # type: ignore[union-attr]
                return min(time * unit_us, LATEST_US)
    return None
