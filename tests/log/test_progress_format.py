from contextlib import suppress
from itertools import product

import pytest

from helios.errors import CorruptData, NewerFormat
from helios.log.interface import Address, Progress
from helios.log.progress_format import decode_progress, encode_progress
from helios.wire.envelope import encode

LISTED_ONCE = b"\x01\x92\x91\x93\xa5wants\x03\x07\xc4\x01n"
STORED = b"\x01\x92\x92\x93\xa5wants\x03\x07\x93\xa5wants\x03\x07\xc4\x01n"


def test_the_stored_form_is_pinned():
    progress = Progress({Address("wants", 3): 7}, b"n")
    assert encode_progress(progress) == STORED
    assert decode_progress(STORED, 3) == decode_progress(LISTED_ONCE, 3) == progress


def test_no_flipped_bit_changes_an_offset_or_the_report():
    progress = Progress({Address("history", 1): 300, Address("wants", 1): 7}, encode(["a report"]))
    stored = encode_progress(progress)
    for at, bit in product(range(len(stored)), range(8)):
        with suppress(CorruptData, NewerFormat):
            assert (
                decode_progress(stored[:at] + bytes([stored[at] ^ 1 << bit]) + stored[at + 1 :], 1)
                == progress
            )


def test_newer_and_broken_progress_is_refused():
    with pytest.raises(NewerFormat, match="partition 3"):
        decode_progress(b"\x02" + STORED[1:], 3)
    for length in range(len(STORED)):
        with pytest.raises(CorruptData, match="partition 3"):
            decode_progress(STORED[:length], 3)
