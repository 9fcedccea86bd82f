"""A large answer in any encoding, a piece at a time. Whole, its JSON can be eight times its MessagePack."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np
import orjson
from msgspec import Raw

from helios.kernels.reply import texts_end

Piece = bytes | memoryview

_PIECE_BYTES = 256 << 10
_NUMBERS_AT_ONCE, _TEXTS_AT_ONCE = 16_384, 512
_MAP16, _ARRAY16, _ARRAY32 = 0xDE, 0xDC, 0xDD  # in an answer, only an array of text IDs is an ARRAY32
_HEAD16_BYTES, _HEAD32_BYTES = 3, 5
_ID_DEPTH = 3  # vertices.Type.id and hops[n].id. A feature named "id" is deeper


def sliced(body: Piece) -> Iterator[Piece]:
    view = memoryview(body)
    return (view[start : start + _PIECE_BYTES] for start in range(0, len(view), _PIECE_BYTES))


def json_pieces(msgpack: Piece, string_ids: bool) -> Iterator[Piece]:
    return _joined(_json(memoryview(msgpack), 0, string_ids))


def tree_json_pieces(tree: Any) -> Iterator[Piece]:
    """For an answer that is still dicts and lists of arrays."""
    return _joined(_tree_json(tree))


def string_id_pieces(msgpack: Piece) -> Iterator[Piece]:
    """MessagePack in which int IDs are text."""
    return _joined(_with_string_ids(memoryview(msgpack), 0))


def _joined(fragments: Iterator[Piece]) -> Iterator[Piece]:
    waiting: list[Piece] = []
    size = 0
    for fragment in fragments:
        waiting.append(fragment)
        size += len(fragment)
        if size >= _PIECE_BYTES:
            yield b"".join(waiting)
            waiting, size = [], 0
    yield b"".join(waiting)


def _json(node: memoryview, depth: int, string_ids: bool, is_id: bool = False) -> Iterator[Piece]:
    if node[0] == _ARRAY32:
        yield from _json_array(_texts(node))
    elif node[0] not in (_MAP16, _ARRAY16):
        yield orjson.dumps(msgspec.msgpack.decode(node))
    elif (array := _array(children := _children(node))) is not None:
        yield from _json_array(_runs(array, _as_texts if is_id and string_ids else np.array))
    else:
        is_map = node[0] == _MAP16
        yield b"{" if is_map else b"["
        for index, (key, child) in enumerate(children.items()):
            if index:
                yield b","
            if is_map:
                yield orjson.dumps(key) + b":"
            yield from _json(child, depth + 1, string_ids, _is_id(key, depth + 1))
        yield b"}" if is_map else b"]"


def _tree_json(node: Any) -> Iterator[Piece]:
    if isinstance(node, np.ndarray):
        yield from _json_array(_runs(node, np.ascontiguousarray))
    elif isinstance(node, dict):
        yield b"{"
        for index, (key, child) in enumerate(node.items()):
            yield b"," * (index > 0) + orjson.dumps(key) + b":"
            yield from _tree_json(child)
        yield b"}"
    elif not (isinstance(node, list) and node):
        yield orjson.dumps(node)
    elif isinstance(node[0], str):
        yield from _json_array(node[at : at + _TEXTS_AT_ONCE] for at in range(0, len(node), _TEXTS_AT_ONCE))
    else:
        for index, child in enumerate(node):
            yield b"," if index else b"["
            yield from _tree_json(child)
        yield b"]"


def _is_id(key: str | int, depth: int) -> bool:
    return key == "id" and depth == _ID_DEPTH


def _json_array(runs: Iterator[Any]) -> Iterator[Piece]:
    yield b"["
    for index, run in enumerate(runs):
        if index:
            yield b","
        yield memoryview(orjson.dumps(run, option=orjson.OPT_SERIALIZE_NUMPY))[1:-1]
    yield b"]"


def _with_string_ids(node: memoryview, depth: int, is_id: bool = False) -> Iterator[Piece]:
    if is_id and node[0] == _MAP16 and (ids := _array(_children(node))) is not None:
        yield bytes([_ARRAY32]) + len(ids).to_bytes(4, "big")
        for texts in _runs(ids, _as_texts):
            packed = msgspec.msgpack.encode(texts)
            head_bytes = _HEAD16_BYTES if packed[0] == _ARRAY16 else 1
            yield packed[head_bytes:]
    elif depth < _ID_DEPTH and node[0] in (_MAP16, _ARRAY16):
        yield node[:_HEAD16_BYTES]
        for key, child in _children(node).items():
            if node[0] == _MAP16:
                yield msgspec.msgpack.encode(key)
            yield from _with_string_ids(child, depth + 1, _is_id(key, depth + 1))
    else:
        yield from sliced(node)


def _children(node: memoryview) -> dict[Any, memoryview]:
    """By key or by index. Nothing is copied."""
    if node[0] == _MAP16:
        return {
            key: memoryview(raw) for key, raw in msgspec.msgpack.decode(node, type=dict[str, Raw]).items()
        }
    return {index: memoryview(raw) for index, raw in enumerate(msgspec.msgpack.decode(node, type=list[Raw]))}


def _array(children: dict[Any, memoryview]) -> np.ndarray | None:
    """None for any other map, such as one in which a type or a feature is named "dtype"."""
    if "dtype" not in children or children["dtype"][0] == _MAP16:
        return None
    shape, dtype = (msgspec.msgpack.decode(children[key]) for key in ("shape", "dtype"))
    return np.ndarray(shape, dtype, children["data"][_HEAD32_BYTES:])


def _runs(array: np.ndarray, convert: Callable[[np.ndarray], Any]) -> Iterator[Any]:
    rows = max(1, _NUMBERS_AT_ONCE // max(1, array[:1].size))
    return (convert(array[start : start + rows]) for start in range(0, len(array), rows))


def _as_texts(ids: np.ndarray) -> list[str]:
    return list(map(str, ids.tolist()))


def _texts(node: memoryview) -> Iterator[list[str]]:
    packed, start = np.frombuffer(node.toreadonly(), np.uint8), _HEAD32_BYTES
    for left in range(int.from_bytes(node[1:_HEAD32_BYTES], "big"), 0, -_TEXTS_AT_ONCE):
        count = min(left, _TEXTS_AT_ONCE)
        end = texts_end(packed, start, count)
        yield msgspec.msgpack.decode(bytes([_ARRAY32]) + count.to_bytes(4, "big") + node[start:end])
        start = end
