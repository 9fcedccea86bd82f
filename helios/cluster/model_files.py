"""Carries the files of models through the log, so that a worker needs no disk of its own to get one."""

import hashlib
import io
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress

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

StoredFile = tuple[str, int, tuple[int, int]]
"""The digest, size and offsets that a `ModelVersion` names a file by."""


class _Chunk(Struct, tag="model"):
    digest: str
    start: int
    data: np.ndarray


_decode_chunk: Decoder[_Chunk] = Decoder(_Chunk, "a chunk of a model's file")


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def write_model_file(log: Log, content: bytes) -> StoredFile:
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
    """Raises `CorruptData` if the log has no whole copy, and `Unavailable` if it cannot be read now."""
    content = io.BytesIO()  # which gives its bytes without a copy
    content.writelines(_pieces(log, version))
    return content.getvalue()


def whole_copy(log: Log, versions: Iterable[ModelVersion], digest: str) -> StoredFile | None:
    """A file that the log has already, if it is still sound."""
    for version in versions:
        if version.digest == digest:
            with suppress(CorruptData):
                deque(_pieces(log, version), maxlen=0)
                return digest, version.size, version.offsets
    return None


def _pieces(log: Log, version: ModelVersion) -> Iterator[memoryview]:
    """The file may have been written again since `version` was read, so the search goes on to the topic's end."""
    size, digest = 0, hashlib.sha256()
    with closing(_records(log, version.offsets[0])) as records:
        for value in records:
            try:
                chunk = _decode_chunk(value)
            except CorruptData:  # it may be another file's
                continue
            if (chunk.digest, chunk.start) == (version.digest, size):
                digest.update(chunk.data.data)
                yield chunk.data.data
                if (size := size + chunk.data.nbytes) >= version.size:
                    break
    if digest.hexdigest() != version.digest:
        raise CorruptData(
            f"the file of the model {version.name!r} is damaged or missing in the log, at offsets "
            f"{version.offsets[0]} to {version.offsets[1] - 1} of the topic {topics.MODELS.topic}; install it again"
        )


def _records(log: Log, position: int) -> Generator[bytes, None, None]:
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
