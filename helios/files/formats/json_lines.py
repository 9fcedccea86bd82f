"""Reads JSON Lines whose objects are flat rows, with their keys as the columns."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json

from helios.errors import InvalidInput
from helios.files.cells.values import WESTERN, code_page_notice, matches
from helios.files.formats.columnar import plain_column
from helios.files.rows import BadRow, Heading, Notify, Rows, Wanted
from helios.files.text import line_offsets, readable, slices

_MAX_KEYS = 50_000
_COMMENTS = rb"(?:\s*(?:#|//)[^\n]*\n)*\s*"
_decode = msgspec.json.Decoder().decode


def is_json(name: str, block: bytes) -> bool:
    if re.match(rb"\s*(\[\s*\{|\{[ \t]*\n)", block):
        raise InvalidInput(
            f"{name} is one JSON document, and a load needs JSON Lines, an object on each line; "
            "`jq -c '.[]'` turns an array into that"
        )
    return bool(re.match(_COMMENTS + rb'\{\s*["}]', block))


def as_utf8(block: bytes, notify: Notify) -> bytes:
    """Recodes the lines that read as Western text in Windows-1252. Others stay, to be refused."""

    def recoded(line: bytes) -> bytes:
        text = readable(line)
        if text.encode() == line or not WESTERN.fullmatch(text):
            return line
        notify(code_page_notice(next(word for word in text.split('"') if not word.isascii())))
        return text.encode()

    if block.isascii() or readable(block).encode() == block:
        return block
    return b"\n".join(map(recoded, block.split(b"\n")))


def numbered_lines(blocks: Iterable[bytes]) -> Iterator[tuple[bytes, pa.Array, np.ndarray]]:
    """Each block with its lines that are neither empty nor comments, and their numbers."""
    first = 1
    for block in blocks:
        lines = slices(block, line_offsets(block))
        kept = np.flatnonzero(~matches(lines, r"^\s*(?:$|#|//)"))
        if len(kept):
            yield block, lines if len(kept) == len(lines) else lines.take(kept), first + kept
        first += len(lines)


def holds_update_records(block: bytes) -> bool:
    for _, lines, _ in numbered_lines([block]):
        for line in lines[:20].to_pylist():
            try:
                item = _decode(readable(line))
            except (msgspec.MsgspecError, RecursionError):
                continue
            if isinstance(item, dict):
                return "edge" in item or ("vertex" in item and "id" in item)
    return False


class FlatRows:
    """Python reads the first block to learn the keys and types. Arrow reads the blocks that fit those.

    It cannot read the others: one bad line, or a column of mixed types, fails its whole block.
    """

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._types: dict[str, pa.DataType] = {}
        self._heading = Heading(())
        self._positions: list[int] = []

    def read(self, blocks: Iterable[bytes]) -> Iterator[Rows]:
        for block, lines, numbers in numbered_lines(blocks):
            if (columns := self._by_arrow(block, len(lines))) is not None:
                yield self._rows(columns, lines, numbers, [])
            else:
                yield self._by_python(lines, numbers)

    def _rows(
        self, columns: dict[int, pa.Array], lines: pa.Array, numbers: np.ndarray, bad: list[BadRow]
    ) -> Rows:
        return Rows(self._heading, columns, numbers, lambda row: readable(lines[row].as_py()).strip(), bad)

    def _by_arrow(self, block: bytes, count: int) -> dict[int, pa.Array] | None:
        if not self._types:
            return None
        try:
            table = json.read_json(
                pa.BufferReader(block),
                json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                json.ParseOptions(explicit_schema=pa.schema(self._types), unexpected_field_behavior="error"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        columns = {at: plain_column(table.column(at)) for at in self._positions}
        floats = [cells for cells in columns.values() if cells.type == pa.float64()]
        rounded = any((pc.max(pc.abs(cells)).as_py() or 0) >= 2**53 for cells in floats)
        return columns if len(table) == count and not rounded else None

    def _by_python(self, lines: pa.Array, numbers: np.ndarray) -> Rows:
        objects, kept, bad = [], [], []
        for at, line in enumerate(lines.to_pylist()):
            try:
                objects.append(_flat_object(line))
                kept.append(at)
            except ValueError as error:
                bad.append(BadRow(int(numbers[at]), "", str(error), readable(line).strip()))
        keys = tuple(dict.fromkeys([*self._types, *(key for item in objects for key in item)]))[:_MAX_KEYS]
        if keys != self._heading.names:
            self._heading = Heading(keys, tuple(str(objects[0].get(key, ""))[:100] for key in keys))
            self._positions = sorted(self._wanted(self._heading))
        values = {at: [item.get(keys[at]) for item in objects] for at in self._positions}
        columns = {at: typed_column(values[at]) for at in self._positions}
        for at, key in enumerate(keys):
            cells = columns[at] if at in columns else typed_column([item.get(key) for item in objects[:50]])
            if cells.null_count < len(cells) or key not in self._types:
                self._types[key] = cells.type
        rows = np.array(kept, np.int64)
        mixed = {
            at: np.fromiter(values[at], object, len(objects))
            for at, cells in columns.items()
            if cells.type == pa.string() and not set(map(type, values[at])) <= {str, type(None)}
        }
        return replace(self._rows(columns, lines.take(rows), numbers[rows], bad), mixed=mixed)


def _flat_object(line: bytes) -> dict[str, Any]:
    try:
        item = _decode(line)
    except UnicodeError:
        raise ValueError("not UTF-8; name the file's code page, such as --encoding cp1252") from None
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    if not isinstance(item, dict):
        raise ValueError("expected a JSON object")
    if isinstance(item.get("features"), dict):
        item |= {f"features.{name}": value for name, value in item.pop("features").items()}
    return item


def typed_column(values: list[Any]) -> pa.Array:
    """Typed where every value has one type. A mixed column becomes text, to be judged cell by cell."""
    types = set(map(type, values)) - {type(None)}
    try:
        if types in ({str}, {int}, {float}, {bool}):  # left to itself, Arrow reads true beside 1.5 as 1.0
            return pa.array(values)
        if types == {int, float} and all(abs(value) < 2**53 for value in values if value):
            return pa.array(values, pa.float64())
        if types == {list}:
            items = {type(item) for value in values if value for item in value}
            if items <= {int, float}:
                return pa.array(values, pa.list_(pa.float64() if float in items else pa.int64()))
    except (pa.ArrowException, OverflowError):
        pass
    texts = [v if v is None or isinstance(v, str) else msgspec.json.encode(v).decode() for v in values]
    return pa.array(texts, pa.string())
