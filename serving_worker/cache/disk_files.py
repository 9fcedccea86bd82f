"""Looks at a RocksDB folder before it is opened, for the damage that RocksDB would pass over in silence."""

import struct
from pathlib import Path

# A MANIFEST and a write-ahead log are blocks of records. A record's head is a checksum, a length and a kind.
_BLOCK_BYTES = 32_768
_HEAD = struct.Struct("<IHB")
_KINDS = range(1, 5)  # whole, first, middle and last


def hidden_damage(folder: Path) -> str | None:
    """RocksDB takes a record that runs past its file's end for a write that a crash cut short, and drops it.

    In the newest write-ahead log that only loses the last writes, which a replay makes good. Anywhere else it
    loses writes from before ones that are kept, so a bookmark would vouch for rows that are gone.
    """
    logs = sorted((path for path in folder.glob("*.log") if path.stat().st_size), key=_in_order)
    current = folder / "CURRENT"
    named = current.read_bytes().strip() if current.exists() else None
    manifests = [path for path in folder.glob("MANIFEST-*") if path.name.encode() == named]
    for path in manifests + logs[:-1]:
        if (offset := _first_broken_record(path)) is not None:
            return f"{path.name} has a broken record at byte {offset}"
    return None


def _in_order(path: Path) -> tuple[int, str]:
    return len(path.name), path.name


def _first_broken_record(path: Path) -> int | None:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            at = 0
            while at < min(len(block), _BLOCK_BYTES - _HEAD.size + 1):
                _, length, kind = _HEAD.unpack(block[at : at + _HEAD.size].ljust(_HEAD.size, b"\0"))
                if kind not in _KINDS or at + _HEAD.size + length > len(block):
                    return file.tell() - len(block) + at
                at += _HEAD.size + length
    return None
