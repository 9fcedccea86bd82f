"""From the records of one partition of a source's topic, to updates and refusals."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import msgspec
import numpy as np

from helios import limits
from helios.errors import InvalidInput, MissingExtra
from helios.kernels.tie_rules import IN_ORDER, LATER_WINS
from helios.log.interface import Fetched
from helios.schema.model import Schema, is_replaced
from helios.schema.sources import Source
from helios.sources import debezium
from helios.sources.alike import alike
from helios.sources.avro import Avro
from helios.sources.columns import Columns
from helios.sources.connect import unwrapped
from helios.sources.formats import JSON, MSGPACK, Fields, Format, HeldUp
from helios.sources.layout import ABSENT, Layout, column_at, layout_of
from helios.sources.rows import Row
from helios.updates.bad_values import Refusal, without_bad_rows
from helios.updates.fields import MEANINGS, identity, listed
from helios.updates.ordered import Ordered
from helios.updates.records import UNDECODABLE
from helios.updates.times import stamps_us

_WORTH_A_DECODER = 64  # records
_BATCH_BYTES = 4 << 20  # of features, since a null can stand for a long vector


class Refused(NamedTuple):
    record: int
    reason: str
    fields: bytes
    """As JSON, and only those that Helios reads."""


class Read(NamedTuple):
    taken: int
    """How many records it got through before one was held up."""
    updates: list[Ordered]
    refused: list[Refused]


class _Rows(NamedTuple):
    fields: Sequence[Fields]
    records: np.ndarray
    are_deletes: np.ndarray
    rules: np.ndarray
    times_us: np.ndarray


def open_format(source: Source, registry: str | None) -> Format:
    """Raises a `HeliosError` if this process lacks what the source needs."""
    if source.format != "avro":
        return JSON if source.format == "json" else MSGPACK
    if registry is None:
        raise InvalidInput(
            "this worker's graph file does not give its registry; restart the worker with the new file"
        )
    return Avro(registry)


def check_formats(sources: Mapping[str, Source], registries: Mapping[str, str]) -> None:
    """So that a missing package or environment variable refuses a start. It makes no request."""
    for name, source in sources.items():
        try:
            open_format(source, registries.get(name))
        except (InvalidInput, MissingExtra) as error:
            raise InvalidInput(f"[sources.{name}] {error}") from None


class SourceReader:
    """What a record gives does not depend on the records beside it."""

    def __init__(self, schema: Schema, source: Source, format: Format) -> None:
        self.format, self._schema, self._source, self._kind = format, schema, source, source.kind(schema)
        self._layouts = lru_cache(256)(partial(layout_of, kind=self._kind, source=source))
        self._most_rows = max(1, _BATCH_BYTES // max(1, 8 * self._kind.feature_words))
        self._changes = debezium.Changes(self._kind, self._layout_of) if source.envelope else None

    def read(self, fetched: Fetched, now_us: int) -> Read:
        times_us, count, refused = stamps_us(fetched.times_ms, now_us), len(fetched.values), list[Refused]()
        if not self._changes and (whole := self._all_alike(fetched.values, times_us, now_us)):
            return Read(count, [whole], [])
        if not self._changes and (fields := self.format.decode_all(fetched.values)) is not None:
            rules = np.full(count, LATER_WINS, np.int8)
            rows = _Rows(fields, np.arange(count), np.zeros(count, bool), rules, times_us)
        else:
            count, rows = self._one_by_one(fetched, times_us, refused)
        updates: list[Ordered] = []
        refusals: list[Refusal] = []
        for layout, part in self._parts(rows, refusals):
            updates += without_bad_rows(part, partial(self._build, rows, layout, now_us), refusals)
        refused += [
            Refused(int(rows.records[row]), why, self._shown(rows.fields[row])) for row, why in refusals
        ]
        return Read(count, updates, sorted({each.record: each for each in refused}.values()))

    def _all_alike(self, values: list[bytes], times_us: np.ndarray, now_us: int) -> Ordered | None:
        """For the usual case: all have the first one's keys, and none is bad. Any fault is found again later."""
        count = len(values)
        if not _WORTH_A_DECODER <= count <= self._most_rows:
            return None
        with suppress(InvalidInput, HeldUp, *UNDECODABLE):
            first = self.format.decode(values[0])
            like = alike(first, layout := self._whole_layout(tuple(first)))
            if like and (records := self.format.decode_all(values, like.struct)):
                columns = Columns(self._schema, self._source, layout, partial(like.column, records))
                return columns.updates(
                    np.arange(count), False, np.full(count, LATER_WINS, np.int8), times_us, now_us
                )
        return None

    def _one_by_one(
        self, fetched: Fetched, times_us: np.ndarray, refused: list[Refused]
    ) -> tuple[int, _Rows]:
        rows: list[Row] = []
        records: list[int] = []
        count = 0
        with suppress(HeldUp):
            for value, key in zip(fetched.values, fetched.keys, strict=True):
                record = None
                try:
                    record = self._decoded(value)
                    for row in self._rows_of(record, key):
                        rows.append(row)
                        records.append(count)
                except (InvalidInput, ValueError) as error:  # NumPy cannot compare a time with a list
                    fields = debezium.row_of(record) if record and self._changes else record
                    refused.append(Refused(count, str(error), self._shown(fields or {})))
                count += 1
        fields_of_rows, are_deletes, rules, own_us = zip(*rows, strict=True) if rows else [()] * 4
        places, given_us = np.array(records, np.int64), np.array([time or 0 for time in own_us], np.int64)
        times_us = np.where(given_us > 0, given_us, times_us[places])
        return count, _Rows(
            fields_of_rows, places, np.array(are_deletes, bool), np.array(rules, np.int8), times_us
        )

    def _decoded(self, value: bytes) -> Fields | None:
        """None for a tombstone."""
        if len(value) > limits.MAX_RECORD_BYTES:
            raise InvalidInput(f"the record is larger than {limits.MAX_RECORD_BYTES >> 20} MiB")
        if not value:
            return None
        record = self.format.decode(value)
        return unwrapped(record) if self._changes else record

    def _rows_of(self, record: Fields | None, key: bytes) -> list[Row]:
        if self._changes:
            return self._changes.rows(record, partial(self._key, key))
        if record is not None:
            return [Row(record, False, LATER_WINS)]
        if not is_replaced(self._kind):
            raise InvalidInput(
                f"the record is empty or a tombstone, and {self._kind.name} edges cannot be deleted"
            )
        fields, roles = self._key(key) or {}, identity(self._kind)
        if ABSENT in self._layout_of(fields).values_of(fields, roles):
            raise InvalidInput(
                f"a tombstone deletes only if its key is an object with the fields of {' and '.join(roles)}"
            )
        return [Row(fields, True, IN_ORDER)]

    def _key(self, key: bytes) -> Fields | None:
        """Keys are often JSON or plain text, whatever the values are. One that is no object has no fields."""
        for format in (self.format, JSON):
            with suppress(InvalidInput):
                return format.decode(key)
        return {} if key else None

    def _layout_of(self, fields: Fields) -> Layout:
        return self._layouts(tuple(fields))

    def _whole_layout(self, keys: tuple[str, ...]) -> Layout:
        """Refuses one that does not say which edge or vertex it is."""
        layout = self._layouts(keys)
        if missing := [role for role in identity(self._kind) if role not in dict(layout.fields)]:
            advice = f'name it in map, as in map = {{ {missing[0]} = "FIELD" }}'
            if not self._changes and (debezium.is_change(dict.fromkeys(keys)) or "payload" in keys):
                advice = 'if these are changes of a table, add envelope = "debezium"'
            what = " and ".join(MEANINGS[role] for role in missing)
            raise InvalidInput(
                f"cannot tell which field is {what} (the record has {listed(list(keys))}); {advice}"
            )
        return layout

    def _parts(self, rows: _Rows, refusals: list[Refusal]) -> Iterator[tuple[Layout, list[int]]]:
        """Each can be built as one batch."""
        shapes = list(map(tuple, rows.fields))
        by_shape: dict[tuple[tuple[str, ...], bool], list[int]] = defaultdict(list)
        if shapes and shapes.count(shapes[0]) == len(shapes) and not rows.are_deletes.any():
            by_shape[shapes[0], False] = list(range(len(shapes)))
        else:
            for row, shape in enumerate(zip(shapes, rows.are_deletes.tolist(), strict=True)):
                by_shape[shape].append(row)
        by_layout: dict[tuple[Layout, bool], list[int]] = defaultdict(list)
        for (keys, is_delete), part in by_shape.items():
            try:
                by_layout[self._whole_layout(keys), is_delete] += part
            except InvalidInput as error:
                refusals += [(row, str(error)) for row in part]
        most = self._most_rows
        for (layout, _), part in by_layout.items():
            yield from ((layout, part[start : start + most]) for start in range(0, len(part), most))

    def _build(self, rows: _Rows, layout: Layout, now_us: int, part: list[int]) -> Ordered:
        places = np.array(part, np.int64)
        chosen = list(map(rows.fields.__getitem__, part))
        columns = Columns(self._schema, self._source, layout, partial(column_at, chosen))
        return columns.updates(
            places, rows.are_deletes[part[0]], rows.rules[places], rows.times_us[places], now_us
        )

    def _shown(self, fields: Fields) -> bytes:
        try:
            return msgspec.json.encode(self._layout_of(fields).read_from(fields), enc_hook=str)
        except (InvalidInput, TypeError, ValueError, OverflowError, RecursionError):
            return b"{}"
