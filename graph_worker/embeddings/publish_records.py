"""The keys and JSON values of a model's topic. docs/embeddings.md describes them."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import orjson

from helios.errors import NewerFormat
from helios.schema.model import Schema

RECORD_FORMAT = 1
TOMBSTONE = b""

_DIGEST_DIGITS = 12
_FORMAT = re.compile(rb'\{"format":(\d{1,9}),')
_INT_ID = re.compile(rb"0|-?[1-9]\d{0,18}")
_TEXT_ID = re.compile(rb"[^\0]{1,256}")


def topic_of(model: str) -> str:
    return f"embeddings.{model}"


def record_keys(vertex: str, ids: np.ndarray) -> list[bytes]:
    template = vertex.encode() + (b":%b" if ids.dtype.kind == "S" else b":%d")
    return list(map(template.__mod__, ids.tolist()))


def record_values(
    digest: str, vertex: str, ids: np.ndarray, values: np.ndarray, present: np.ndarray
) -> list[bytes]:
    """One call encodes all the numbers. It writes null for one that is not finite."""
    records = np.full(len(ids), TOMBSTONE, object)
    if present.any():
        head = orjson.dumps({"format": RECORD_FORMAT, "digest": digest[:_DIGEST_DIGITS], "vertex": vertex})[
            :-1
        ]
        listed = ids[present].tolist()
        texts = map(orjson.dumps, map(bytes.decode, listed) if ids.dtype.kind == "S" else listed)
        rows = orjson.dumps(np.ascontiguousarray(values[present]), option=orjson.OPT_SERIALIZE_NUMPY)
        template = head + b',"id":%b,"values":[%b]}'
        encoded = map(template.__mod__, zip(texts, rows[2:-2].split(b"],["), strict=True))
        records[present] = np.fromiter(encoded, object, len(listed))
    return records.tolist()


def check_formats(topic: str, values: Iterable[bytes]) -> None:
    found = max((int(match[1]) for match in map(_FORMAT.match, values) if match), default=0)
    if found > RECORD_FORMAT:
        raise NewerFormat(f"a record of the topic {topic}", found, RECORD_FORMAT)


def ids_in(schema: Schema, keys: Iterable[bytes]) -> dict[str, np.ndarray]:
    """The vertices that these keys name, by type. A key that can name none is left out."""
    texts = defaultdict[bytes, list[bytes]](list)
    for key in keys:
        vertex, _, text = key.partition(b":")
        texts[vertex].append(text)
    found = {}
    for name, kind in schema.vertices.items():
        if kind.id == "string":
            ids = np.array(list(filter(_is_text_id, texts[name.encode()])), "S")
        else:
            numbers = map(int, filter(_INT_ID.fullmatch, texts[name.encode()]))
            ids = np.array([number for number in numbers if -(2**63) <= number < 2**63], np.int64)
        if len(ids):
            found[name] = ids
    return found


def _is_text_id(text: bytes) -> bool:
    return bool(_TEXT_ID.fullmatch(text)) and text.decode(errors="replace").encode() == text
