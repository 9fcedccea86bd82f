"""The encodings of times and decimals that Kafka Connect and Debezium name in a record's schema."""

import base64
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from helios.sources.formats import Fields

_TIME_UNITS: dict[str, Any] = {
    "io.debezium.time.Date": "D",
    "io.debezium.time.Timestamp": "ms",
    "io.debezium.time.MicroTimestamp": "us",
    "io.debezium.time.NanoTimestamp": "ns",
    "org.apache.kafka.connect.data.Date": "D",
    "org.apache.kafka.connect.data.Timestamp": "ms",
}
_MOST_US = {"D": 86_400_000_000, "ms": 1000, "us": 1, "ns": 0}
_AS_CONNECT = {
    "date": "io.debezium.time.Date",
    "timestamp-millis": "io.debezium.time.Timestamp",
    "timestamp-micros": "io.debezium.time.MicroTimestamp",
}
_DECIMAL, _SCALED_DECIMAL = "org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal"
_NESTING = ("type", "fields", "items", "values")
_GREATEST_SCALE = 1_000
_FAR_US = 2**62
_DEEPEST = 3  # a change holds a row, which holds a column
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RecursionError)


def unwrapped(record: Fields) -> Fields | None:
    """A record without the `schema` and `payload` that Connect may put around it. None for a tombstone."""
    if "payload" not in record or not record.keys() <= {"schema", "payload"}:
        return record
    payload = decoded(record["payload"], record.get("schema"))
    return payload if payload is None or isinstance(payload, dict) else record


def decoded(value: Any, schema: Any) -> Any:
    """What does not fit its schema stays as it is, to be refused if it is read."""
    with suppress(*_MALFORMED):
        name = schema.get("name")
        if name in _TIME_UNITS and type(value) is int:
            unit = _TIME_UNITS[name]
            return np.datetime64(value, unit) if abs(value) * _MOST_US[unit] < _FAR_US else value
        if name == _DECIMAL and isinstance(value, str | bytes):
            return _decimal(value, int(schema["parameters"]["scale"]))
        if name == _SCALED_DECIMAL:
            return scaled_decimal(value)
        if isinstance(value, list):
            return [decoded(item, schema["items"]) for item in value] if "name" in schema["items"] else value
        for field in schema["fields"] if isinstance(value, dict) else ():
            if ("name" in field or "items" in field) and value.get(field["field"]) is not None:
                value[field["field"]] = decoded(value[field["field"]], field)
    return value


def scaled_decimal(value: Any) -> Any:
    """A NUMERIC column with no declared scale carries its own, so it needs no schema."""
    with suppress(*_MALFORMED):
        if value.keys() == {"scale", "value"}:
            return _decimal(value["value"], value["scale"])
    return value


def _decimal(unscaled: str | bytes, scale: int) -> Decimal:
    if abs(scale) > _GREATEST_SCALE:  # as a time, it would be multiplied out
        raise ValueError
    digits = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    return Decimal(f"{int.from_bytes(digits, signed=True)}e{-scale}")


def schema_of_avro(avro: Any, named: dict[str, Any], depth: int = 0) -> Fields | None:
    """As much of a Connect schema as `decoded` needs, or None if fastavro leaves nothing to decode."""
    if isinstance(avro, list):
        return next(filter(None, (schema_of_avro(branch, named, depth) for branch in avro)), None)
    avro = named.get(avro) if isinstance(avro, str) else avro
    if avro is None or depth > _DEEPEST:
        return None
    if (name := avro.get("connect.name")) in (*_TIME_UNITS, _SCALED_DECIMAL):
        return {"name": name}
    if avro["type"] == "array":
        items = schema_of_avro(avro["items"], named, depth + 1)
        return items and {"items": items}
    inner = {
        field["name"]: schema_of_avro(field["type"], named, depth + 1) for field in avro.get("fields", ())
    }
    fields = [{"field": field, **schema} for field, schema in inner.items() if schema]
    return {"name": "", "fields": fields} if fields else None


def lenient_avro(avro: Any) -> Any:
    """The same schema with its times left to `decoded`. fastavro refuses a record for one that Python cannot hold."""
    if isinstance(avro, list):
        return list(map(lenient_avro, avro))
    if not isinstance(avro, dict):
        return avro
    if avro.get("items") in ("null", {"type": "null"}):
        raise ValueError("an array of nulls can have any length in a few bytes")
    lenient = {key: lenient_avro(value) if key in _NESTING else value for key, value in avro.items()}
    if lenient.get("logicalType", "decimal") != "decimal":  # noqa: SIM102
        if name := _AS_CONNECT.get(lenient.pop("logicalType").removeprefix("local-")):
            lenient["connect.name"] = name
    return lenient
