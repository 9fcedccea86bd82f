"""Carries the files of models through the log, so that a worker needs no disk of its own to get one."""

import hashlib
import io
import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from msgspec import Struct

from helios.cluster import topics
from helios.errors import CorruptData, Unavailable
from helios.log.interface import Log, Trimmed
from helios.wire.catalog import ModelVersion
from helios.wire.envelope import Decoder, encode

_CHUNKS_AT_ONCE = 8  # a long transaction would hold up every other writer of a SQLite log
_POLL_BYTES = 8 << 20
_STALL_S = 30.0


class _Chunk(Struct, tag="model"):
    digest: str
    start: int
    data: np.ndarray


_decode_chunk: Decoder[_Chunk] = Decoder(_Chunk, "a chunk of a model's file")


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def write_model_file(log: Log, content: bytes) -> tuple[str, int, tuple[int, int]]:
    """The digest, size and offsets that a `ModelVersion` names it by."""
    digest, data, size = digest_of(content), np.frombuffer(content, np.uint8), topics.MESSAGE_BYTES
    first = _end(log)
    starts = range(0, len(data), size)
    for at in range(0, len(starts), _CHUNKS_AT_ONCE):
        chunks = [
            _Chunk(digest, start, data[start : start + size]) for start in starts[at:][:_CHUNKS_AT_ONCE]
        ]
        log.append([(topics.MODELS, encode(chunk)) for chunk in chunks])
    return digest, len(content), (first, _end(log))


def read_model_file(log: Log, version: ModelVersion) -> bytes:
    """Raises `CorruptData` if the log has no whole copy, and `Unavailable` if it cannot be read now.

    A file may have been written again at the topic's end since `version` was read, so the search goes on to there.
    """
    content = io.BytesIO()
    for value in _records(log, version.offsets[0]):
        try:
            chunk = _decode_chunk(value)
        except CorruptData:  # it may be another file's
            continue
        if (chunk.digest, chunk.start) == (version.digest, content.tell()):
            content.write(chunk.data.data)
            if content.tell() >= version.size:
                break
    if digest_of(whole := content.getvalue()) != version.digest:
        raise CorruptData(
            f"the file of the model {version.name!r} is damaged or missing in the log, at offsets "
            f"{version.offsets[0]} to {version.offsets[1] - 1} of the topic {topics.MODELS.topic}; install it again"
        )
    return whole


def _records(log: Log, position: int) -> Iterator[bytes]:
    end, moved_s = _end(log), time.monotonic()
    with closing(log.reader()) as reader:
        reader.seek(topics.MODELS, min(position, end))
        while position < end:
            try:
                fetched = reader.poll(_POLL_BYTES, 0.1).get(topics.MODELS)
            except Trimmed as error:
                position, end = error.start, _end(log)
                reader.seek(topics.MODELS, position)
                continue
            if fetched and fetched.position > position:
                yield from fetched.values
                position, moved_s = fetched.position, time.monotonic()
            elif time.monotonic() - moved_s > _STALL_S:
                raise Unavailable(f"the topic {topics.MODELS.topic} cannot be read past offset {position}")


def _end(log: Log) -> int:
    return log.ends([topics.MODELS])[topics.MODELS]
