"""All that a reader needs to know besides the rows. It lasts only as long as the worker, so it has no version."""

from typing import NamedTuple

import msgspec

from helios.web.replicas import Peer
from serving_worker.shared.table import Place


class Listed(NamedTuple):
    place: Place
    spilled: bool
    """Whether RocksDB may have rows that the table does not."""


class Directory(msgspec.Struct):
    catalog: bytes = b""
    """Encoded, so that a reader can tell cheaply that it is unchanged."""
    tables: dict[int, Listed] = {}
    """Of the generations that may be answered from."""
    peers: list[Peer] = []


def encode_directory(directory: Directory) -> bytes:
    return msgspec.msgpack.encode(directory)


def decode_directory(content: bytes) -> Directory:
    return msgspec.msgpack.decode(content, type=Directory) if content else Directory()
