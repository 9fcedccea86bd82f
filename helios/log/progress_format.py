"""How a partition's progress is stored: a version byte, then MessagePack.

No checksum covers the offsets, so they are listed twice and compared. A list without repeats is valid too.
"""

import msgspec

from helios.errors import CorruptData, NewerFormat
from helios.log.interface import Address, Progress
from helios.wire.envelope import is_damaged

FORMAT_VERSION = 1

_decoder = msgspec.msgpack.Decoder(tuple[list[tuple[str, int, int]], bytes])


def encode_progress(progress: Progress) -> bytes:
    offsets = [
        (topic, int(partition), int(offset)) for (topic, partition), offset in progress.offsets.items()
    ]
    return bytes([FORMAT_VERSION]) + msgspec.msgpack.encode((offsets * 2, progress.note))


def is_progress(stored: bytes) -> bool:
    """False for what a stray producer wrote. A later format must go on being an array after its version."""
    try:
        if stored and stored[0] > FORMAT_VERSION:
            return len(msgspec.msgpack.decode(stored[1:], type=list[msgspec.Raw])) > 1
        _decoder.decode(stored[1:])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return False
    return True


def decode_progress(stored: bytes | None, partition: int) -> Progress:
    """None stands for a partition that has never committed."""
    if stored is None:
        return Progress({}, b"")
    what = f"the progress of partition {partition}"
    if stored and stored[0] > FORMAT_VERSION:
        raise NewerFormat(what, stored[0], FORMAT_VERSION)
    try:
        offsets, note = _decoder.decode(stored[1:])
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise CorruptData(f"{what} cannot be read: {error}") from None
    by_address = {Address(topic, index): offset for topic, index, offset in offsets}
    if len(by_address) < len(offsets) and offsets != offsets[: len(by_address)] * 2:
        raise CorruptData(f"{what} cannot be read: the two copies of its offsets differ")
    if is_damaged(note):
        raise CorruptData(f"{what} cannot be read: its checksum does not match")
    return Progress(by_address, note)
