"""Decodes Avro in a Schema Registry's frame. Each record is read by the schema that it was written with."""

import time
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import Any, NamedTuple

from helios.errors import InvalidInput, MissingExtra
from helios.log.kafka.background import Lookup
from helios.sources.connect import decoded, lenient_avro, schema_of_avro
from helios.sources.formats import FRAME_BYTES, FRAME_START, Fields, HeldUp
from helios.sources.registry import Registry

_RETRY_S = 1.0
_REFUSAL_HOLDS_S = 10.0  # the ID may be registered later
_MOST_SCHEMAS = 1_000


class _Schema(NamedTuple):
    parsed: Any
    connect: Fields | None
    lenient: "_Schema | None" = None


class _Refusal(NamedTuple):
    reason: str
    until_s: float


class Avro:
    """It asks the registry in the background, so that one which hangs delays nothing but its own records."""

    def __init__(self, registry: str) -> None:
        try:
            import fastavro
        except ImportError:
            raise MissingExtra("Avro", "avro") from None
        self._read, self._parse, self._registry = (
            fastavro.schemaless_reader,
            fastavro.parse_schema,
            Registry(registry),
        )
        self._known: dict[bytes, _Schema | _Refusal] = {}
        """By frame."""
        self._awaited: tuple[bytes, Lookup[_Schema | _Refusal]] | None = None

    @property
    def problem(self) -> str | None:
        return self._awaited[1].problem if self._awaited else None

    def decode(self, value: bytes) -> Fields:
        frame = value[:FRAME_BYTES]
        schema = self._known.get(frame)
        if not isinstance(schema, _Schema):
            schema = self._schema_of(frame)
        try:
            return self._record(value, schema)
        except InvalidInput:
            if schema.lenient is None:
                raise
        return self._record(value, schema.lenient)

    def decode_all(self, values: Sequence[bytes], kind: Any = Fields) -> None:
        return None

    def _record(self, value: bytes, schema: _Schema) -> Fields:
        frame, body = value[:FRAME_BYTES], BytesIO(value[FRAME_BYTES:])
        try:
            record = self._read(body, schema.parsed)
        except (
            Exception
        ) as error:  # wrong bytes make fastavro raise nearly anything, and some errors quote them
            raise InvalidInput(f"{_not_of(frame)} ({type(error).__name__})") from None
        if body.read(1):
            raise InvalidInput(f"{_not_of(frame)} (bytes are left over)")
        if not isinstance(record, dict):
            raise InvalidInput(f"the schema ID {_id_of(frame)} is not of an Avro record")
        return decoded(record, schema.connect) if schema.connect else record

    def _schema_of(self, frame: bytes) -> _Schema:
        if len(frame) < FRAME_BYTES or not frame.startswith(FRAME_START):
            raise InvalidInput(
                "not Avro in a registry's frame, which starts with a zero byte and a schema's ID"
            )
        known = self._known.get(frame)
        if not isinstance(known, _Refusal) or known.until_s < time.monotonic():
            if not self._awaited or self._awaited[0] != frame:
                self._awaited = frame, Lookup(partial(self._fetch, _id_of(frame)), _RETRY_S)
            if (known := self._awaited[1].first_answer()) is None:
                raise HeldUp
            if len(self._known) >= _MOST_SCHEMAS:
                del self._known[next(iter(self._known))]
            self._known[frame], self._awaited = known, None
        if isinstance(known, _Refusal):
            raise InvalidInput(known.reason)
        return known

    def _fetch(self, id: int) -> _Schema | _Refusal:
        try:
            return self._checked(id, self._registry.schemas(id))
        except InvalidInput as error:
            return _Refusal(str(error), time.monotonic() + _REFUSAL_HOLDS_S)

    def _checked(self, id: int, schemas: list[Any]) -> _Schema:
        try:
            lenient = lenient_avro(schemas)
            return self._parsed(schemas)._replace(
                lenient=None if lenient == schemas else self._parsed(lenient)
            )
        except Exception as error:
            raise InvalidInput(f"the schema ID {id} is not valid Avro: {str(error)[:200]}") from None

    def _parsed(self, schemas: list[Any]) -> _Schema:
        named: dict[str, Any] = {}
        parsed = [self._parse(schema, named, _ignore_default_error=True) for schema in schemas][-1]
        return _Schema(parsed, schema_of_avro(parsed, named))


def _id_of(frame: bytes) -> int:
    return int.from_bytes(frame[1:])


def _not_of(frame: bytes) -> str:
    return f"not an Avro record of the schema ID {_id_of(frame)}"
