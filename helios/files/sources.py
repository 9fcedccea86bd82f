"""Finds the files behind paths, folders and `-`, and unpacks them by what their first bytes say."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from helios.errors import InvalidInput, shown
from helios.files.options import FilePath

STDIN = "-"
REFUSED_SUFFIX = ".refused.csv"
READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)

_HEAD_BYTES = 512
_MAX_LAYERS = 3
# Arrow has no xz, and refuses gzip and bzip2 files that are padded with zeros.
_UNPACKERS: list[tuple[bytes, Callable[[Any], Any]]] = [
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    (rb"\xfd7zXZ\0", lzma.open),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda stream: pa.CompressedInputStream(stream, "zstd")),
    (rb"\x04\x22\x4d\x18", lambda stream: pa.CompressedInputStream(stream, "lz4")),
]
_SPREADSHEET = "a spreadsheet workbook; save the sheet as CSV"
_UNREADABLE = [
    (rb"\xd0\xcf\x11\xe0", _SPREADSHEET),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive; unpack it, and load its files or their folder"),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive; unpack it first"),
    (rb"SQLite format 3\0", "a SQLite database; export the table as CSV"),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "a web page or XML, not a table"),
    (rb"version https://git-lfs", "a Git LFS pointer; fetch the data with git lfs pull"),
]


@dataclass(frozen=True)
class Source:
    """One unpacked file, not yet read."""

    name: str
    stream: IO[bytes]
    head: bytes
    done_bytes: Callable[[], int]
    """How far the file on disk has been read."""


def find_files(paths: FilePath | Sequence[FilePath]) -> list[str]:
    found: list[str] = []
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        if not isinstance(path, str | os.PathLike):
            raise InvalidInput(f"expected the path of a file or folder, not {shown(path)}")
        name = os.fspath(path)
        if name != STDIN and os.path.isdir(name):
            found += _files_in(name)
        elif name == STDIN or os.path.exists(name):
            found.append(name)
        else:
            raise InvalidInput(f"cannot read {name}: no such file or folder")
    if not found:
        raise InvalidInput("there is no file to load")
    return found


def _files_in(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise InvalidInput(f"cannot read {error.filename}: {error.strerror}")

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = filter(_is_data, folders)
        files += [os.path.join(parent, name) for name in names if _is_data(name)]
    if not files:
        raise InvalidInput(f"the folder {folder} holds no data files")
    return sorted(files)


def _is_data(name: str) -> bool:
    return not name.startswith((".", "_")) and not name.endswith(REFUSED_SUFFIX)


def size_on_disk(path: str) -> int | None:
    return os.path.getsize(path) if path != STDIN and os.path.isfile(path) else None


def open_sources(path: str) -> Generator[Source, None, None]:
    """One source, or one for each member of a zip archive. Each is closed when the next is asked for."""
    with ExitStack() as stack:
        try:
            raw = sys.stdin.buffer if path == STDIN else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InvalidInput(f"cannot read {path}: {error.strerror}") from None
        done = raw.tell if size_on_disk(path) is not None else lambda: 0
        yield from _unpacked("stdin" if path == STDIN else path, raw, done, _MAX_LAYERS)


def _unpacked(name: str, stream: Any, done: Callable[[], int], layers: int) -> Iterator[Source]:
    with reading(name):
        head = stream.read(_HEAD_BYTES)
        if isinstance(stream, io.BufferedReader) and stream.seekable():
            stream.seek(-len(head), io.SEEK_CUR)
        else:
            stream = io.BufferedReader(_Rewound(head, stream))
    for magic, what in _UNREADABLE:
        if re.match(magic, head):
            raise InvalidInput(f"{name} is {what}")
    unpack = next((unpack for magic, unpack in _UNPACKERS if re.match(magic, head)), None)
    is_zip = head.startswith((b"PK\3\4", b"PK\5\6"))
    if (unpack or is_zip) and not layers:
        raise InvalidInput(f"{name} is packed more than {_MAX_LAYERS} times over; unpack it first")
    if unpack:
        yield from _unpacked(name, unpack(stream), done, layers - 1)
    elif is_zip:
        yield from _members(name, stream, done, layers - 1)
    else:
        yield Source(name, stream, head, done)


def _members(name: str, stream: IO[bytes], done: Callable[[], int], layers: int) -> Iterator[Source]:
    with reading(name), seekable(stream) as file, zipfile.ZipFile(file) as archive:
        names = sorted(archive.namelist())
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise InvalidInput(f"{name} is {_SPREADSHEET}")
        members = [n for n in names if not n.endswith("/") and all(map(_is_data, Path(n).parts))]
        if not members:
            raise InvalidInput(f"the archive {name} holds no data files")
        for member in members:
            try:
                opened = archive.open(member)
            except RuntimeError:
                raise InvalidInput(f"{name} is encrypted or packed in a rare way; unpack it first") from None
            with opened:
                yield from _unpacked(f"{name}/{member}", opened, done, layers)


@contextmanager
def seekable(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Zip, Parquet and Arrow files end with their index, so a pipe goes through a temporary file."""
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy)
        copy.seek(0)
        yield copy


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (*READ_ERRORS, MemoryError, UnicodeError) as error:  # a damaged index can name any size or text
        raise damaged(name, error) from None


def damaged(place: str, error: Exception) -> InvalidInput:
    if isinstance(error, OSError) and error.strerror:
        return InvalidInput(f"cannot read {place}: {error.strerror}")
    detail = str(error).partition("\n")[0][:200] or type(error).__name__
    return InvalidInput(f"{place}: the file is cut short or damaged ({detail}); fetch or export it again")


class _Rewound(io.RawIOBase):
    """A stream that cannot seek, with the bytes already taken from it put back in front."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head[: len(buffer)] or self._rest.read(len(buffer))
        self._head = self._head[len(data) :]
        buffer[: len(data)] = data
        return len(data)
