"""The bodies of the Open Inference Protocol over HTTP, as JSON or with its extension for binary tensors. No I/O."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np
import orjson

from helios.errors import CorruptData, shown
from helios.models.manifest import Column
from helios.models.tensors import Arrays

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"
"""In a body with binary tensors, the length of the JSON that they follow."""

_NUMBERS_AT_ONCE = 1 << 14  # orjson holds the GIL
_JSON_TYPES: dict[str, set[type]] = {"b": {bool}, "i": {int}, "u": {int}, "f": {float, int, type(None)}}


class Body(NamedTuple):
    content: bytes
    headers: Mapping[str, str]


class _Parameters(msgspec.Struct):
    binary_data_size: int | None = None


class _Output(msgspec.Struct):
    name: str
    datatype: str
    shape: tuple[int, ...]
    parameters: _Parameters | None = None
    data: Any = None


class _Reply(msgspec.Struct):
    outputs: list[_Output]
    id: str | None = None


def binary_request(id: str, tensors: Arrays, outputs: Iterable[str]) -> Body:
    inputs = [
        _described(name, array) | {"parameters": {"binary_data_size": array.nbytes}}
        for name, array in tensors.items()
    ]
    wanted = [{"name": name, "parameters": {"binary_data": True}} for name in outputs]
    head = orjson.dumps(
        {"id": id, "inputs": inputs, "outputs": wanted, "parameters": {"binary_data_output": True}}
    )
    headers = {"Content-Type": "application/octet-stream", JSON_LENGTH_HEADER: str(len(head))}
    return Body(b"".join([head, *(array.tobytes() for array in tensors.values())]), headers)


def json_request(id: str, tensors: Arrays, outputs: Iterable[str]) -> Body:
    inputs = [_described(name, array) | {"data": _json_list(array)} for name, array in tensors.items()]
    request = {"id": id, "inputs": inputs, "outputs": [{"name": name} for name in outputs]}
    return Body(msgspec.json.encode(request), {"Content-Type": "application/json"})


def largest_reply_bytes(outputs: Mapping[str, Column], rows: int) -> int:
    """Enough for JSON with each number on an indented line."""
    return (64 << 10) + sum(1024 + 64 * rows * math.prod(column.shape) for column in outputs.values())


def read_reply(body: Body, id: str, wanted: Mapping[str, Column], rows: int) -> Arrays:
    """The outputs in the order of `wanted`. Raises `CorruptData` unless each has its type and one row a seed."""
    reply, binary = _split(body)
    if reply.id and reply.id != id:
        raise CorruptData("it has the ID of another request")
    found: Arrays = {}
    for output in reply.outputs:
        size = output.parameters.binary_data_size if output.parameters else None
        raw = None
        if size is not None:
            if not 0 <= size <= len(binary):
                raise CorruptData(f"it does not have the bytes that it announces for {shown(output.name)}")
            raw, binary = binary[:size], binary[size:]
        if output.name in found:
            raise CorruptData(f"it has {output.name} twice")
        if output.name in wanted:
            found[output.name] = _array(output, raw, wanted[output.name], rows)
    if missing := [name for name in wanted if name not in found]:
        raise CorruptData(f"it lacks {missing[0]}, and has {shown([each.name for each in reply.outputs])}")
    if len(binary):
        raise CorruptData(f"it ends with {len(binary):,} bytes that belong to no output")
    return {name: found[name] for name in wanted}


def error_in(content: bytes) -> str:
    """The cause that an error's body gives, or nothing if it is not in the protocol's form."""
    try:
        cause = json.loads(content)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return ""
    return cause if isinstance(cause, str) else ""


def _datatype(dtype: np.dtype) -> str:
    kind = {"f": "FP", "i": "INT", "u": "UINT"}.get(dtype.kind)
    return f"{kind}{8 * dtype.itemsize}" if kind else dtype.name.upper()


def _described(name: str, array: np.ndarray) -> dict[str, Any]:
    return {"name": name, "datatype": _datatype(array.dtype), "shape": array.shape}


def _json_list(array: np.ndarray) -> msgspec.Raw:
    flat = array.ravel().astype(np.float32) if array.dtype == np.float16 else array.ravel()
    parts = [
        orjson.dumps(flat[start : start + _NUMBERS_AT_ONCE], option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
        for start in range(0, len(flat), _NUMBERS_AT_ONCE)
    ]
    return msgspec.Raw(b"[%b]" % b",".join(parts))


def _split(body: Body) -> tuple[_Reply, memoryview]:
    try:
        length = int(body.headers.get(JSON_LENGTH_HEADER, len(body.content)))
        if not 0 < length <= len(body.content):
            raise ValueError(f"it has {len(body.content):,} bytes, and its JSON is said to have {length:,}")
        # Python's own parser, since servers in Python write NaN and Infinity.
        reply = msgspec.convert(json.loads(body.content[:length]), _Reply)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise CorruptData(f"it is not a reply of the Open Inference Protocol ({error})") from None
    return reply, memoryview(body.content)[length:]


def _array(output: _Output, raw: memoryview | None, column: Column, rows: int) -> np.ndarray:
    dtype, shape = np.dtype(column.dtype), (rows, *column.shape)
    if output.datatype != _datatype(dtype):
        raise CorruptData(f"{output.name} has the type {shown(output.datatype)}, not {_datatype(dtype)!r}")
    # MLServer makes a column of every vector.
    if output.shape not in (shape, (rows, *(column.shape or [1]))):
        raise CorruptData(f"{output.name} has the shape {shown(list(output.shape))}, not {list(shape)}")
    if raw is None:
        return _from_json(output, dtype).reshape(shape)
    if len(raw) != (size := math.prod(shape) * dtype.itemsize):
        raise CorruptData(f"{output.name} has {len(raw):,} bytes, not {size:,}")
    if dtype.kind == "b":
        return np.frombuffer(raw, np.uint8).reshape(shape) != 0
    return np.frombuffer(raw, dtype).reshape(shape).copy()  # the bytes may not be aligned


def _from_json(output: _Output, dtype: np.dtype) -> np.ndarray:
    """The values may be flat or nested. null is how JSON says NaN."""
    try:
        values = np.array(output.data, object)
        fits = values.shape in (output.shape, (math.prod(output.shape),))
        if fits and set(map(type, values.flat)) <= _JSON_TYPES[dtype.kind]:
            with np.errstate(over="raise"):
                return np.array(output.data, dtype)
    except (ValueError, ArithmeticError):
        pass
    raise CorruptData(f"the data of {output.name} is not {list(output.shape)} values of {output.datatype}")
