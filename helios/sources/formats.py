"""Decodes a record's value or key into a dict. No error quotes its bytes, which may hold fields that are not read."""

from collections.abc import Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, Protocol

import msgspec

from helios import limits
from helios.errors import InvalidInput
from helios.updates.records import BOM, UNDECODABLE

Fields = dict[str, Any]

FRAME_START, FRAME_BYTES = b"\0", 5
"""A Schema Registry's frame is this byte, and then a schema's ID in four."""


class HeldUp(Exception):
    """A record cannot be decoded yet, and nothing is wrong with it."""


class Format(Protocol):
    @property
    def problem(self) -> str | None:
        """What has kept records waiting."""

    def decode(self, value: bytes) -> Fields:
        """Raises `InvalidInput` or `HeldUp`."""

    def decode_all(self, values: Sequence[bytes], kind: Any = Fields) -> list[Any] | None:
        """A quicker way for the usual case, to dicts or to structs. None if they must be taken one by one."""


class _SelfDescribing:
    problem = None

    def __init__(self, name: str, decoder_of: Any) -> None:
        self._name, self._decoder_of, self._decode = name, decoder_of, decoder_of(Fields).decode

    def decode(self, value: bytes) -> Fields:
        is_framed = value.startswith(FRAME_START) and len(value) > FRAME_BYTES
        try:
            return self._decode(value[FRAME_BYTES:] if is_framed else value.removeprefix(BOM))
        except RecursionError:
            cause = "it nests too deeply"
        except UnicodeError:
            cause = "its text is not UTF-8"
        except UNDECODABLE as error:
            cause = str(error).partition(" is malformed: ")[2] or str(error)
        hint = (
            '. It has a registry\'s frame: Avro needs format = "avro", and Protobuf is not read' * is_framed
        )
        raise InvalidInput(f"not a {self._name} object: {cause[:200]}{hint}")

    def decode_all(self, values: Sequence[bytes], kind: Any = Fields) -> list[Any] | None:
        if not values or max(map(len, values)) > limits.MAX_RECORD_BYTES:
            return None
        if values[0].startswith(FRAME_START):
            if set(map(itemgetter(slice(1)), values)) != {FRAME_START}:
                return None
            values = list(map(itemgetter(slice(FRAME_BYTES, None)), values))
        with suppress(*UNDECODABLE):
            return list(map(self._decoder_of(kind).decode, values))
        return None


JSON = _SelfDescribing("JSON", msgspec.json.Decoder)
MSGPACK = _SelfDescribing("MessagePack", msgspec.msgpack.Decoder)
