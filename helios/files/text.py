"""Cuts a text file into blocks of whole lines that end in LF.

UTF-16 and any declared encoding become UTF-8. Other bytes stay as they are, so that a code page matters only
in the cells that are loaded.
"""

import codecs
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from helios.errors import InvalidInput
from helios.files.sources import READ_ERRORS, Source, damaged

BLOCK_BYTES = 2 << 20
MAX_LINE_BYTES = 16 << 20

_PIECE_BYTES = 64 << 10
_CR, _LF = ord("\r"), ord("\n")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def text_blocks(source: Source, encoding: str | None) -> Iterator[bytes]:
    pieces: list[bytes] = []
    size = lines = 0
    failure = None
    try:
        for piece in _with_plain_line_ends(_decoded(source, encoding)):
            pieces.append(piece)
            size += len(piece)
            if size >= BLOCK_BYTES and (end := piece.rfind(b"\n") + 1):
                block = b"".join([*pieces[:-1], piece[:end]])
                pieces, size = [piece[end:]], len(piece) - end
                lines += line_count(block)
                yield _without_marks(block)
            elif size > MAX_LINE_BYTES + BLOCK_BYTES:
                raise OverflowError
    except (*READ_ERRORS, UnicodeError, OverflowError) as error:
        failure = error
    rest = b"".join(pieces)
    if failure:
        rest = rest[: rest.rfind(b"\n") + 1]  # half a line could pass for a whole one
    if rest := _without_marks(rest).removesuffix(b"\x1a"):
        yield rest if rest.endswith(b"\n") else rest + b"\n"
    if failure:
        raise _explained(f"{source.name} line {lines + line_count(rest) + 1}", failure)


def _explained(place: str, error: Exception) -> InvalidInput:
    if isinstance(error, OverflowError):
        return InvalidInput(f"{place}: the line is longer than {MAX_LINE_BYTES >> 20} MiB")
    if isinstance(error, UnicodeError):
        encoding = getattr(error, "encoding", "").replace("charmap", "that code page's")
        return InvalidInput(f"{place}: this is not {encoding} text; pass the right --encoding")
    return damaged(place, error)


def _decoded(source: Source, declared: str | None) -> Iterator[bytes]:
    """Unlike Arrow's transcoding stream, it gives all the text before a bad byte."""
    encoding = _encoding(source, declared)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while piece := source.stream.read(min(_PIECE_BYTES, BLOCK_BYTES)):
        if decoder is None:
            yield piece
            continue
        state = decoder.getstate()
        try:
            yield decoder.decode(piece).encode()
        except UnicodeError:
            decoder.setstate(state)  # go over it again up to the bad byte, to find its line
            yield from (decoder.decode(piece[at : at + 1]).encode() for at in range(len(piece)))
            raise
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _encoding(source: Source, declared: str | None) -> str | None:
    head = source.head
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8" if declared else None
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if declared and codecs.lookup(declared).name != "utf-16":
        return declared
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if sum(byte < 9 and byte != 1 for byte in head) > max(2, len(head) // 100):
        raise InvalidInput(f"{source.name} is not delimited text, JSON Lines, Parquet or Arrow")
    return "utf-16-le" if declared else None


def _with_plain_line_ends(pieces: Iterator[bytes]) -> Iterator[bytes]:
    held = b""
    for piece in pieces:
        piece = held + piece
        held = piece[-1:] if piece.endswith(b"\r") else b""  # its LF may start the next piece
        if b"\r" in piece:
            piece = piece[: len(piece) - len(held)]
            data = np.frombuffer(piece, np.uint8)
            paired = np.count_nonzero((data[:-1] == _CR) & (data[1:] == _LF)) == np.count_nonzero(data == _CR)
            piece = (
                piece.replace(b"\r", b"") if paired else piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            )
        yield piece
    if held:
        yield b"\n"


def _without_marks(block: bytes) -> bytes:
    """Files joined with `cat` have a byte-order mark at each seam."""
    if b"\xef" not in block:
        return block
    return block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def line_count(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == _LF))


def line_offsets(block: bytes) -> np.ndarray:
    """Where each line starts, and last where the block ends."""
    return np.append(0, np.flatnonzero(np.frombuffer(block, np.uint8) == _LF) + 1).astype(np.int32)


def slices(block: bytes, offsets: np.ndarray) -> pa.Array:
    return pa.Array.from_buffers(
        pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(block)]
    )


def joined(cells: pa.Array) -> bytes:
    """The bytes of all the cells of a string or binary array, end to end. Arrow's join is far slower."""
    _, offsets, data = cells.buffers()
    if not len(cells) or data is None:
        return b""
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1, cells.offset * 4)
    return data[int(bounds[0]) : int(bounds[-1])].to_pybytes()


def readable(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("cp1252", "replace")
