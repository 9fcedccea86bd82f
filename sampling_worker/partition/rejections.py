"""The records of the `rejected` topic, which are plain JSON so that any consumer can read them."""

import base64

import orjson

from helios.cluster import topics
from helios.log.interface import MAX_RECORD_BYTES, Address, Output

_FORMAT_VERSION = 1


def rejection(
    reason: str,
    address: Address,
    offset: int | None,
    record: bytes,
    index: int | None = None,
    source: str | None = None,
) -> Output:
    """`index` is the record's place in an array of records."""
    described = {
        "format": _FORMAT_VERSION,
        "reason": reason.encode(errors="replace").decode(),
        "topic": address.topic,
        "partition": address.partition,
        "offset": offset,
        "index": index,
    } | ({"source": source} if source else {})
    try:
        encoded = orjson.dumps(described | {"record": record.decode()})
        if len(encoded) <= MAX_RECORD_BYTES:
            return topics.REJECTIONS, encoded
    except UnicodeError:
        pass
    kept = record[: MAX_RECORD_BYTES * 2 // 3]
    cut = {"truncated": True} if len(kept) < len(record) else {}
    return topics.REJECTIONS, orjson.dumps(
        described | cut | {"record_base64": base64.b64encode(kept).decode()}
    )
