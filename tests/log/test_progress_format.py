import pytest

from helios.errors import CorruptData, NewerFormat
from helios.log.interface import Address, Progress
from helios.log.progress_format import decode_progress, encode_progress

STORED = b"\x01\x92\x91\x93\xa5wants\x03\x07\xc4\x01n"


def test_the_stored_form_is_pinned():
    progress = Progress({Address("wants", 3): 7}, b"n")
    assert encode_progress(progress) == STORED and decode_progress(STORED, 3) == progress


def test_newer_and_broken_progress_is_refused():
    with pytest.raises(NewerFormat, match="partition 3"):
        decode_progress(b"\x02" + STORED[1:], 3)
    for length in range(len(STORED)):
        with pytest.raises(CorruptData, match="partition 3"):
            decode_progress(STORED[:length], 3)
