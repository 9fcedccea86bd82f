"""Turns a file's rows into checked batches and bad rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from helios.errors import BadValue, InvalidInput
from helios.files.cells.categories import read_category
from helios.files.cells.times import TimeReader
from helios.files.cells.values import (
    Ambiguous,
    Cells,
    Fault,
    decimal_mark,
    is_text,
    not_ids,
    read_feature,
    read_flags,
    read_ids,
    read_numbers,
)
from helios.files.mapping.layout import Layout, plan_layout
from helios.files.rows import BadRow, Heading, Notify, Rows, once
from helios.files.settings import Settings
from helios.schema.model import EdgeType, IdKind, Schema, VertexType
from helios.updates.batches import Batch, Column, concatenate
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.fields import FEATURE

_MAX_NUMBERS = 2 << 20
NO_TIMES_NOTICE = "there are no times, so these edges have time 0; --time gives them another"


@dataclass(frozen=True)
class Job:
    """What all the files of one load share."""

    schema: Schema
    settings: Settings
    now_us: int
    stand_in_us: int | None
    """The value of `--time`."""


def needs_time(kind: EdgeType | VertexType) -> bool:
    return isinstance(kind, VertexType) or kind.changes


def ask_for_time(kind: EdgeType | VertexType) -> str:
    why = "expires by its time" if kind.ttl_us else "keeps the value with the latest time"
    return (
        f"there are no times, and {kind.name} {why}; pass --time 0 for what has always been true, "
        "--time now to replace older values, or --time with a date"
    )


class Converter:
    """For one file, since it remembers the file's decimal mark and date order."""

    def __init__(
        self,
        job: Job,
        kind: EdgeType | VertexType,
        name: str,
        place_word: str,
        notify: Notify,
        points_may_group: bool,
    ) -> None:
        self._job, self._kind, self._notify = job, kind, notify
        self._name, self._place_word = name, place_word
        schema, settings = job.schema, job.settings
        unit = settings.time_unit or schema.time_unit
        self._times = TimeReader(unit, job.now_us, schema.max_future_us, settings, notify)
        self._mark = settings.decimal
        self._layout = Layout({}, [])
        self._notify_once = once(notify)
        self._points_may_group = points_may_group

    def wanted(self, heading: Heading) -> set[int]:
        try:
            self._layout = plan_layout(heading, self._kind, self._job.settings)
        except InvalidInput as error:
            raise InvalidInput(f"{self._name}: {error}") from None
        if "time" not in self._layout.fields and self._job.stand_in_us is None:
            if needs_time(self._kind):
                raise InvalidInput(f"{self._name}: {ask_for_time(self._kind)}")
            self._layout.notices.append(NO_TIMES_NOTICE)
        if "time" in self._layout.fields and self._job.stand_in_us is not None:
            self._layout.notices.append("the file has times, so --time stands in only where a row has none")
        return self._layout.positions

    def notices(self) -> list[str]:
        time_notice = self._times.notice()
        return self._layout.notices + ([time_notice] if time_notice else [])

    def convert(self, rows: Rows) -> Iterator[Batch | BadRow]:
        """The good rows, then the bad ones in order. Unless skipping, no row after a bad one is built."""
        # An empty cell can stand for a long vector, so a small block can make a huge batch.
        numbers = sum(math.prod(feature.shape) for feature in self._kind.features.values())
        for part in rows.parts(max(1, _MAX_NUMBERS // max(1, numbers))):
            yield from self._convert(part)

    def _convert(self, rows: Rows) -> Iterator[Batch | BadRow]:
        skipping = self._job.settings.skip_bad_rows
        cells = self._read(rows) if len(rows.lines) else {}
        faults = [
            (field, fault) for field, read in cells.items() for fault in read.faults if fault.rows.any()
        ]
        refused = np.zeros(len(rows.lines), bool)
        for _, fault in faults:
            refused |= fault.rows
        bad = list(rows.bad)
        for row in np.flatnonzero(refused)[: None if skipping else 1].tolist():
            field, fault = next((field, fault) for field, fault in faults if fault.rows[row])
            bad.append(self._bad_row(rows, row, field, fault.reason(row)))
        if bad and not skipping:
            refused |= rows.lines >= min(row.line for row in bad)
        batches = []
        for outcome in self._built(rows, cells, np.flatnonzero(~refused)):
            if not isinstance(outcome, BadRow):
                batches.append(outcome)
                continue
            bad.append(outcome)
            if not skipping:
                break
        if batches:
            yield concatenate(batches)
        yield from sorted(bad, key=lambda row: row.line)

    def _bad_row(self, rows: Rows, row: int, field: str, reason: str) -> BadRow:
        return BadRow(int(rows.lines[row]), self._label(rows, field), reason, rows.text(row))

    def _label(self, rows: Rows, field: str) -> str:
        positions = self._layout.fields.get(field, [])
        first_and_last = {positions[0], positions[-1]} if positions else set()
        labels = [rows.heading.label(at) for at in sorted(first_and_last)]
        return " to ".join(labels) + ("" if rows.heading.named else f" ({field.removeprefix(FEATURE)})")

    def _read(self, rows: Rows) -> dict[str, Cells]:
        fields = {field: [rows.columns[at] for at in found] for field, found in self._layout.fields.items()}
        if self._mark is None:
            self._find_mark(rows)
        cells = {}
        for field, columns in fields.items():
            mixed = rows.mixed.get(self._layout.fields[field][0])
            try:
                cells[field] = self._cells(field, columns, mixed)
            except Ambiguous as error:
                raise self._stop(rows, error.row, self._label(rows, field), error.reason) from None
            if field in ("src", "dst", "id") and mixed is not None:
                cells[field].faults.append(Fault(not_ids(mixed), lambda _: "an ID is text or an integer"))
        return cells

    def _find_mark(self, rows: Rows) -> None:
        positions = [
            at
            for field, found in self._layout.fields.items()
            if self._has_a_number_in_each_cell(field)
            for at in found
            if is_text(rows.columns[at])
        ]
        try:
            self._mark = decimal_mark([rows.columns[at] for at in positions], self._points_may_group)
        except Ambiguous as error:
            column, row = divmod(error.row, len(rows.lines))
            raise self._stop(rows, row, rows.heading.label(positions[column]), error.reason) from None

    def _has_a_number_in_each_cell(self, field: str) -> bool:
        if not field.startswith(FEATURE):
            return field in ("weight", "time")
        feature = self._kind.features[field.removeprefix(FEATURE)]
        return not feature.is_category and (not feature.shape or len(self._layout.fields[field]) > 1)

    def _stop(self, rows: Rows, row: int, column: str, reason: str) -> InvalidInput:
        return InvalidInput(f"{self._name} {self._place_word} {rows.lines[row]}, column {column}: {reason}")

    def _cells(self, field: str, columns: list[Any], mixed: np.ndarray | None) -> Cells:
        if field.startswith(FEATURE):
            feature = self._kind.features[field.removeprefix(FEATURE)]
            if feature.is_category:
                return read_category(columns[0], mixed, feature, self._notify_once)
            return read_feature(columns, feature, self._mark)
        if field == "delete":
            return read_flags(columns[0])
        if field == "weight":
            cells = read_numbers(columns[0], self._mark, booleans=False)
            if cells.missing.any():
                self._notify("some rows have no weight, so theirs is 1")
            return Cells(np.where(cells.missing, 1, cells.values), cells.missing, cells.faults)
        if field == "time":
            cells = self._times.read(columns[0], self._mark)
            if self._job.stand_in_us is None:
                return _required(cells, "the time is missing; --time gives one to rows that have none")
            return Cells(
                np.where(cells.missing, self._job.stand_in_us, cells.values), cells.missing, cells.faults
            )
        return _required(read_ids(columns[0], self._id_kind(field), self._notify_once), "the ID is missing")

    def _id_kind(self, field: str) -> IdKind:
        if field == "id" or isinstance(self._kind, VertexType):
            return self._kind.id or "int"
        return self._job.schema.vertices[self._kind.source if field == "src" else self._kind.destination].id

    def _built(self, rows: Rows, cells: dict[str, Cells], chosen: np.ndarray) -> Iterator[Batch | BadRow]:
        """In the file's order. The builder names one bad row at a time; halving keeps many of them cheap."""
        waiting: list[np.ndarray | BadRow] = [chosen]
        while waiting:
            part = waiting.pop()
            if isinstance(part, BadRow):
                yield part
            elif len(part):
                try:
                    yield self._batch(cells, part if len(part) < len(rows.lines) else None, len(part))
                except BadValue as error:
                    bad = self._bad_row(rows, int(part[error.row]), error.column, error.reason)
                    later = np.array_split(part[error.row + 1 :], 2)
                    waiting += [later[1], later[0], bad, part[: error.row]]

    def _batch(self, cells: dict[str, Cells], part: np.ndarray | None, count: int) -> Batch:
        def chosen(values: Any) -> Any:
            if part is None:
                return values
            return values[part] if isinstance(values, np.ndarray) else values.take(part)

        job, kind = self._job, self._kind
        given = {field: chosen(read.values) for field, read in cells.items()}
        names = [field.removeprefix(FEATURE) for field in cells if field.startswith(FEATURE)]
        shared: dict[str, Any] = {
            "now_us": job.now_us,
            "time": given["time"] if "time" in given else np.full(count, job.stand_in_us or 0),
            "time_unit": "us",
            "features": {name: given[FEATURE + name] for name in names},
            "deleted": given.get("delete", False),
        }
        batch: Batch
        if isinstance(kind, VertexType):
            batch = vertex_batch(job.schema, kind.name, given["id"], **shared)
        else:
            ends = given["src"], given["dst"]
            batch = edge_batch(
                job.schema, kind.name, *ends, weight=given.get("weight"), id=given.get("id"), **shared
            )
        features = {}
        for name, column in batch.features.items():
            present = column.present & ~chosen(cells[FEATURE + name].missing)
            features[name] = Column(column.values, present)
        return replace(batch, features=features)


def _required(cells: Cells, reason: str) -> Cells:
    return Cells(cells.values, cells.missing, [Fault(cells.missing, lambda _: reason), *cells.faults])
