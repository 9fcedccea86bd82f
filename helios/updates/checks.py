"""Checks batches that arrive already encoded. Kernels check no bounds, so nothing reaches one without this."""

from typing import Any

import numpy as np

from helios.errors import CorruptData, InvalidInput
from helios.schema.durations import duration_text
from helios.schema.model import DESTINATION, SOURCE, EdgeType, IdKind, Schema, VertexType
from helios.updates.batches import Batch, EdgeBatch, NameBatch, VertexBatch
from helios.updates.times import EARLIEST_US, LATEST_US, time_text


def check_unplaced(schema: Schema, batch: Batch, now_us: int) -> None:
    """For a batch from a client, whose IDs are as the user gave them."""
    _check_update(schema, batch, keyed=False)
    if len(batch) and (newest := int(batch.time_us.max())) > now_us + schema.max_future_us:
        raise InvalidInput(
            f"the time {time_text(newest)} is more than {duration_text(schema.max_future_us)} ahead of now; "
            "check the sender's clock and time unit"
        )


def check_placed(schema: Schema, batch: Batch | NameBatch) -> None:
    if isinstance(batch, NameBatch):
        _ids(
            batch.names, "string" if schema.vertex(batch.vertex).id == "string" else None, len(batch), "names"
        )
        _array(batch.keys, "int64", (len(batch),), "keys")
        _array(batch.until_us, "int64", (len(batch),), "until_us")
        return
    _check_update(schema, batch, keyed=True)
    if isinstance(batch, EdgeBatch):
        _require(
            batch.side in (SOURCE, DESTINATION) and 0 < batch.placed < 8, "side", "is not an end of an edge"
        )


def _check_update(schema: Schema, batch: Batch, keyed: bool) -> None:
    count = len(batch)
    kind: EdgeType | VertexType
    if isinstance(batch, VertexBatch):
        kind = schema.vertex(batch.vertex)
        _ids(batch.ids, "int" if keyed else kind.id, count, "ids")
        if batch.clears is not None:
            kind.feature(batch.clears)
            _require(keyed and not batch.features and batch.deleted is None, "clears", "is only for sources")
    else:
        kind = schema.edge(batch.edge)
        _ids(batch.src, "int" if keyed else schema.vertices[kind.source].id, count, "src")
        _ids(batch.dst, "int" if keyed else schema.vertices[kind.destination].id, count, "dst")
        _ids(batch.ids, kind.id, count, "ids")
        _array(batch.weight, "float32", (count,), "weight")
        _require(_least(batch.weight.view(np.int32)) != -(2**31), "weight", "holds a negative zero")
        _require(batch.deleted is None or kind.kind == "state", "deleted", 'needs a type with kind = "state"')
    _array(batch.time_us, "int64", (count,), "time_us")
    in_range = _least(batch.time_us) >= EARLIEST_US and _most(batch.time_us) <= LATEST_US
    _require(in_range, "time_us", "is outside the years 1 to 9999")
    if batch.deleted is not None:
        _array(batch.deleted, "bool", (count,), "deleted")
    for name, column in batch.features.items():
        feature = kind.feature(name)
        _array(column.values, feature.dtype, (count, *feature.shape), name)
        _array(column.present, "bool", (count,), name)
        unsent = column.present.all() or not column.values[~column.present].view(np.uint8).any()
        _require(unsent, name, "has values in rows that did not send it")


def _ids(ids: np.ndarray | None, kind: IdKind | None, count: int, name: str) -> None:
    if ids is None or kind is None:
        _require(ids is None and kind is None, name, "does not match the IDs that the type declares")
    elif kind == "int":
        _array(ids, "int64", (count,), name)
    else:
        _require(ids.dtype.kind == "S" and ids.shape == (count,), name, "is not text, one for each row")
        lengths, text = np.strings.str_len(ids), ids.view(np.uint8)
        _require(
            lengths.all() and lengths.sum() == np.count_nonzero(text), name, "holds an empty ID or a NUL"
        )
        if text.max(initial=0) >= 0x80:
            try:
                ids.astype(f"S{ids.itemsize + 1}").tobytes().decode()
            except UnicodeError:
                _require(False, name, "is not UTF-8")


def _array(array: np.ndarray, dtype: str, shape: tuple[int, ...], name: str) -> None:
    if array.dtype != dtype or array.shape != shape:
        _require(False, name, f"is {array.dtype}{list(array.shape)}, not {dtype}{list(shape)}")
    if array.dtype.kind == "f":
        _require(np.count_nonzero(np.isfinite(array)) == array.size, name, "holds NaN or infinity")
    elif array.dtype.kind == "b":
        _require(_most(array.view(np.uint8)) <= 1, name, "holds something other than true and false")


def _least(numbers: np.ndarray) -> int:
    """Or 0, if there are none. For a small array, `min` takes several times as long."""
    return numbers.item(numbers.argmin()) if numbers.size else 0


def _most(numbers: np.ndarray) -> int:
    return numbers.item(numbers.argmax()) if numbers.size else 0


def _require(holds: Any, name: str, otherwise: str) -> None:
    if not holds:
        raise CorruptData(f"in a column batch, {name} {otherwise}")
