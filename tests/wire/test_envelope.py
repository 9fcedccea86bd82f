import numpy as np
import pytest

from helios.errors import CorruptData, NewerFormat
from helios.updates.batches import VertexBatch
from helios.wire import envelope
from helios.wire.envelope import Decoder, encode
from helios.wire.messages import decode_updates
from tests.wire.forging import opened, sealed

MESSAGE = encode([VertexBatch("Item", np.arange(3), np.arange(3))])


def test_arrays_come_back_equal_aligned_and_writable():
    arrays = [
        np.array([True]),
        np.arange(6).reshape(2, 3).T,
        np.zeros((0, 4), "f2"),
        np.array([b"abc", b"d"]),
    ]
    for got, sent in zip(Decoder(list[np.ndarray], "arrays")(encode(arrays)), arrays, strict=True):
        assert got.dtype == sent.dtype and np.array_equal(got, sent)
        assert got.flags.aligned and got.flags.writeable


def test_every_flipped_bit_and_every_cut_is_noticed_as_damage():
    for position in range(len(MESSAGE)):
        flipped = [
            MESSAGE[:position] + bytes([MESSAGE[position] ^ 1 << bit]) + MESSAGE[position + 1 :]
            for bit in range(8)
        ]
        for damaged in [MESSAGE[:position], *flipped]:
            with pytest.raises(CorruptData):
                decode_updates(damaged)


def test_a_newer_format_is_refused_as_such():
    assert sealed(*opened(MESSAGE)) == MESSAGE
    with pytest.raises(NewerFormat, match="format version 7, and this release reads up to 6; upgrade"):
        decode_updates(sealed(*opened(MESSAGE), version=envelope.FORMAT_VERSION + 1))


@pytest.mark.parametrize(
    "array",
    [
        ["|O", [3], 0],
        [">i8", [3], 0],
        ["<i8", [2**60], 0],
        ["<i8", [-1], 0],
        ["<i8", [], 0],
        ["<i8", [3], 4],
        7,
    ],
)
def test_an_array_cannot_hold_objects_or_point_outside_the_message(array):
    outline, data = opened(MESSAGE)
    outline[0]["ids"] = array
    with pytest.raises(CorruptData):
        decode_updates(sealed(outline, data))
