"""Turns update records, in JSON or MessagePack, into batches."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, repeat
from operator import attrgetter, is_
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np
from msgspec.structs import asdict

from helios import limits
from helios.errors import InvalidInput, shown, suggest
from helios.kernels.tie_rules import BY_CONTENT, LATER_WINS
from helios.schema.model import EdgeType, Schema, VertexType, is_replaced
from helios.updates.bad_values import Refusal, without_bad_rows
from helios.updates.batches import Batch
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.ordered import Ordered
from helios.updates.padding import is_mostly_padding


class _Record(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    edge: str | None = None
    vertex: str | None = None
    src: Any = None
    dst: Any = None
    id: Any = None
    time: Any = None
    weight: Any = None
    features: dict[str, Any] | None = None
    delete: bool | None = None
    whole: ClassVar[frozenset[str]] = frozenset()
    """The keys whose values were checked to be 64-bit integers."""


_JSON_RECORD, _MSGPACK_RECORD = msgspec.json.Decoder(_Record), msgspec.msgpack.Decoder(_Record)
_JSON_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])
_MSGPACK_ARRAY = msgspec.msgpack.Decoder(list[msgspec.Raw])
UNDECODABLE = (msgspec.DecodeError, RecursionError, ValueError, OverflowError, TypeError)
_UNKNOWN_KEY = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
BOM = b"\xef\xbb\xbf"
_WORTH_A_DECODER = 64  # records
_Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


def is_msgpack(value: bytes) -> bool:
    """MessagePack maps and arrays start with a byte that cannot start UTF-8 JSON."""
    return value[:1] >= b"\x80" and not value.startswith(BOM)


def split_array(value: bytes) -> list[bytes] | None:
    """The records of a JSON or MessagePack array, each still encoded. None if this is no array."""
    packed = is_msgpack(value)
    if packed and not (0x90 <= value[0] <= 0x9F or value[0] in (0xDC, 0xDD)):
        return None
    if not packed and not value.removeprefix(BOM).lstrip().startswith(b"["):
        return None
    try:
        return list(map(bytes, (_MSGPACK_ARRAY if packed else _JSON_ARRAY).decode(value.removeprefix(BOM))))
    except UNDECODABLE as error:
        raise InvalidInput(_decoding_failure(error)) from None


def decode_records(
    schema: Schema, raws: Sequence[bytes], now_us: int, missing_time_us: np.ndarray | None = None
) -> tuple[list[Batch], list[Refusal]]:
    """Batches of the good records, and the refusals of the others in order.

    A record without a time takes its own from `missing_time_us`, or else `now_us`.
    """
    updates, refusals = decode_in_order(schema, raws, now_us, missing_time_us)
    return [each.batch for each in updates], refusals


def decode_in_order(
    schema: Schema, raws: Sequence[bytes], now_us: int, missing_time_us: np.ndarray | None
) -> tuple[list[Ordered], list[Refusal]]:
    """The same for a partition's records. Between those that have no time, the later wins a tie."""

    def ordered(chosen: list[_Record], places: np.ndarray) -> Ordered:
        if missing_time_us is None:
            return Ordered(_batch(schema, chosen, now_us, None), places)
        batch = _batch(schema, chosen, now_us, missing_time_us[places])
        return Ordered(batch, places, _rules(schema, chosen))

    if len(raws) >= _WORTH_A_DECODER and max(map(len, raws)) <= limits.MAX_RECORD_BYTES:
        # Whatever is wrong is found again below, with its record.
        with suppress(InvalidInput, *UNDECODABLE):
            alike = list(map(_decoder_for_those_like(schema, raws[0]).decode, raws))
            if not _is_sparse(schema, alike):
                return [ordered(alike, np.arange(len(alike)))], []
    refusals: list[Refusal] = []
    records = _decoded(raws, refusals)
    batches: list[Ordered] = []

    def build(part: list[int]) -> Ordered:
        return ordered(list(map(records.__getitem__, part)), np.array(part))

    for indexes in _by_type(records):
        with suppress(InvalidInput):
            if not _is_sparse(schema, list(map(records.__getitem__, indexes))):
                batches.append(build(indexes))
                continue
        for part in _by_shape(records, indexes):
            batches += without_bad_rows(part, build, refusals)
    return batches, sorted(refusals)


def _rules(schema: Schema, records: list[_Record]) -> np.ndarray | None:
    if not is_replaced(_kind_of(schema, records[0])) or "time" in records[0].whole:
        return None
    untimed = np.fromiter(map(is_, map(attrgetter("time"), records), repeat(None)), bool, len(records))
    return np.where(untimed, LATER_WINS, BY_CONTENT).astype(np.int8)


def _kind_of(schema: Schema, record: _Record) -> EdgeType | VertexType:
    return schema.edge(record.edge) if record.edge is not None else schema.vertex(str(record.vertex))


def _decoder_for_those_like(schema: Schema, raw: bytes) -> Any:
    """It takes only records with this one's type and keys, which spares most passes over them."""
    packed = is_msgpack(raw)
    record = (_MSGPACK_RECORD if packed else _JSON_RECORD).decode(raw)
    if record.edge is not None:
        named = "edge", schema.edge(record.edge).name
    else:
        named = "vertex", schema.vertex(str(record.vertex)).name
    sent = {key: value for key, value in asdict(record).items() if value is not None and key != named[0]}
    return _decoder(packed, named, tuple(sent), frozenset(key for key in sent if type(sent[key]) is int))


@lru_cache(256)
def _decoder(packed: bool, named: tuple[str, str], keys: tuple[str, ...], whole: frozenset[str]) -> Any:
    fields: dict[str, Any] = {key: _Int64 if key in whole else _Record.__annotations__[key] for key in keys}
    fields[named[0]] = Literal[named[1]]
    unsent = {key: None for key in _Record.__struct_fields__ if key not in fields}
    kind = msgspec.defstruct(
        "Record",
        list(fields.items()),
        namespace=unsent | {"whole": whole},
        forbid_unknown_fields=True,
        gc=False,
    )
    return (msgspec.msgpack if packed else msgspec.json).Decoder(kind)


def _decoded(raws: Sequence[bytes], refusals: list[Refusal]) -> list[Any]:
    """A record for each value, or None where it was refused."""
    if raws and max(map(len, raws)) <= limits.MAX_RECORD_BYTES:
        try:
            return list(map((_MSGPACK_RECORD if is_msgpack(raws[0]) else _JSON_RECORD).decode, raws))
        except UNDECODABLE:
            pass
    records: list[_Record | None] = []
    for index, raw in enumerate(raws):
        try:
            if len(raw) > limits.MAX_RECORD_BYTES:
                raise ValueError(f"it is larger than {limits.MAX_RECORD_BYTES >> 20} MiB")
            records.append(
                (_MSGPACK_RECORD if is_msgpack(raw) else _JSON_RECORD).decode(raw.removeprefix(BOM))
            )
        except UNDECODABLE as error:
            records.append(None)
            refusals.append((index, _decoding_failure(error) if raw else "the record is empty"))
    return records


def _decoding_failure(error: Exception) -> str:
    if unknown := _UNKNOWN_KEY.fullmatch(str(error)):
        return f"unknown key {shown(unknown[1])}; {suggest(unknown[1], _Record.__struct_fields__)}"
    if isinstance(error, RecursionError):
        return "not an update record: it nests too deeply"
    return f"not an update record: {str(error)[:200]}"


def _by_type(records: list[Any]) -> list[list[int]]:
    kind = attrgetter("edge", "vertex")
    if all(records) and len(set(map(kind, records))) == 1:
        return [list(range(len(records)))]
    groups: dict[tuple[str | None, str | None], list[int]] = {}
    for index, record in enumerate(records):
        if record is not None:
            groups.setdefault(kind(record), []).append(index)
    return list(groups.values())


def _by_shape(records: list[_Record], indexes: list[int]) -> list[list[int]]:
    """Groups records by the keys and features that they have."""
    groups: dict[object, list[int]] = defaultdict(list)
    for index in indexes:
        record = records[index]
        features = record.features or {}
        sent = tuple((name, value is None) for name, value in features.items()) if features else None
        groups[record.src is None, record.dst is None, record.id is None, record.weight is None, sent].append(
            index
        )
    return list(groups.values())


def _is_sparse(schema: Schema, records: list[_Record]) -> bool:
    """Whether one batch of these would be mostly zeros, for features that few of them have."""
    kind = _kind_of(schema, records[0])
    if not is_mostly_padding(8 * kind.feature_words, 0, 1):
        return False
    sent = list(filter(None, map(attrgetter("features"), records)))
    padded_bytes = sent_bytes = 0
    for name in set(chain.from_iterable(sent)):
        padded_bytes += kind.feature(name).value_bytes * len(records)
    for features in sent:
        for value in features.values():
            # By what was sent and not what was declared, since a value may be too short.
            sent_bytes += 8 * len(value) if isinstance(value, list) else 8 * (value is not None)
    return is_mostly_padding(padded_bytes, sent_bytes, len(records), len(set(map(tuple, sent))))


def _batch(schema: Schema, records: list[_Record], now_us: int, missing_time_us: np.ndarray | None) -> Batch:
    def column(name: str) -> Any:
        values = map(attrgetter(name), records)
        return np.fromiter(values, np.int64, len(records)) if name in records[0].whole else list(values)

    def if_sent(name: str) -> Any:
        if name not in records[0].__struct_fields__:
            return None
        values = column(name)
        return None if isinstance(values, list) and values.count(None) == len(values) else values

    edge, vertex = records[0].edge, records[0].vertex
    deletes = if_sent("delete")
    shared: dict[str, Any] = {
        "now_us": now_us,
        "missing_time_us": missing_time_us,
        "time": if_sent("time"),
        "deleted": np.array(deletes, bool) if deletes else False,
        "features": _feature_columns(if_sent("features"), schema, edge, vertex),
    }
    if edge is not None and vertex is None:
        return edge_batch(
            schema, edge, column("src"), column("dst"), weight=if_sent("weight"), id=if_sent("id"), **shared
        )
    if vertex is None or edge is not None:
        raise InvalidInput('a record names its type with either "edge" or "vertex"')
    for key in ("src", "dst", "weight"):
        if if_sent(key) is not None:
            raise InvalidInput(f'a vertex record takes no "{key}"')
    return vertex_batch(schema, vertex, column("id"), **shared)


def _feature_columns(
    sent: list[dict[str, Any] | None] | None, schema: Schema, edge: str | None, vertex: str | None
) -> dict[str, list[Any]] | None:
    if sent is None or (edge is None) == (vertex is None):
        return None
    kind = schema.edge(edge) if edge is not None else schema.vertex(str(vertex))
    filled = [features or {} for features in sent]
    names = [kind.feature(name).name for name in dict.fromkeys(chain.from_iterable(filled))]
    columns = {name: [features.get(name) for features in filled] for name in names}
    return {name: values for name, values in columns.items() if values.count(None) < len(values)}
