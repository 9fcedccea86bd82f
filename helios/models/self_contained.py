"""Holds an ONNX model to its own bytes. onnxruntime would follow what it says about other files.

It walks the protobuf itself, since the service does without the `onnx` package. Every occurrence of a field is
checked, and whatever two parsers could read differently is refused.
"""

from collections.abc import Iterator

from helios.errors import CorruptData, InvalidInput, TooLarge, shown

_MAX_FIELDS = 2_000_000
_VARINT, _BYTES, _FIXED_SIZES = 0, 2, {1: 8, 5: 4}

# For each message of onnx.proto, the fields that can lead to a tensor or a node.
_CHILDREN = {
    "model": {7: "graph", 14: "metadata", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
}
_EXTERNAL_DATA, _DATA_LOCATION = ("tensor", 13), ("tensor", 14)
_OPERATOR, _DOMAIN, _FUNCTION_DOMAIN, _KEY = ("node", 4), ("node", 7), ("function", 10), ("metadata", 1)

_STANDARD_DOMAINS = {"", "ai.onnx", "ai.onnx.ml"}
# onnxruntime's own operators, such as EPContext, win over a function of the same name.
_VENDORS_DOMAINS = ("ai.", "com.", "org.")
_TAKES_A_PATH = "StringNormalizer"  # as its locale


def check_self_contained(content: bytes) -> None:
    if content[4:8] == b"ORTM":
        raise InvalidInput("it is in onnxruntime's own format, and only ONNX files are taken")
    domains, own_domains = set[str](), set[str]()
    for place, value in _leaves(memoryview(content)):
        if place == _EXTERNAL_DATA or (place == _DATA_LOCATION and value):
            raise InvalidInput("it keeps a tensor in another file; save it with its weights inside")
        if place == _DOMAIN:
            domains.add(_text(value))
        elif place == _FUNCTION_DOMAIN and not _text(value).startswith(_VENDORS_DOMAINS):
            own_domains.add(_text(value))
        elif place == _OPERATOR and _text(value) == _TAKES_A_PATH:
            raise InvalidInput(f"it uses the operator {_TAKES_A_PATH}, which can read files")
        elif place == _KEY and _text(value) == "ort_config":
            raise InvalidInput("its metadata has settings for onnxruntime; remove the property ort_config")
    if foreign := domains - own_domains - _STANDARD_DOMAINS:
        raise InvalidInput(
            f"it uses operators of the domain {shown(min(foreign))}, and only ONNX's standard ones are taken"
        )


def _leaves(model: memoryview) -> Iterator[tuple[tuple[str, int], int | memoryview]]:
    waiting, count = [("model", model)], 0
    while waiting:
        kind, message = waiting.pop()
        children = _CHILDREN.get(kind, {})
        for number, value in _fields(message):
            if (count := count + 1) > _MAX_FIELDS:
                raise TooLarge(f"it has more than {_MAX_FIELDS:,} nodes, names and attributes")
            if number in children and isinstance(value, memoryview):
                waiting.append((children[number], value))
            else:
                yield (kind, number), value


def _fields(message: memoryview) -> Iterator[tuple[int, int | memoryview]]:
    at = 0
    while at < len(message):
        tag, at = _varint(message, at, 32)
        number, form = tag >> 3, tag & 7
        if not number or form not in (_VARINT, _BYTES, *_FIXED_SIZES):
            raise _damaged()
        if form == _VARINT:
            value, at = _varint(message, at, 64)
            yield number, value
            continue
        size, at = _varint(message, at, 31) if form == _BYTES else (_FIXED_SIZES[form], at)
        if at + size > len(message):
            raise _damaged()
        if form == _BYTES:
            yield number, message[at : at + size]
        at += size


def _varint(message: memoryview, start: int, bits: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(message[start : start + (bits + 6) // 7]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80 and not value >> bits:
            return value, start + count + 1
    raise _damaged()


def _text(value: int | memoryview) -> str:
    return "" if isinstance(value, int) else bytes(value).decode(errors="backslashreplace")


def _damaged() -> CorruptData:
    return CorruptData("it is not an ONNX file, or is damaged or cut short")
