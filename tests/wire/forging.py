"""Opens a message, damages what is inside, and gives it a valid checksum again."""

import struct
from copy import deepcopy

import msgspec
import xxhash
from hypothesis import strategies as st

ODD_VALUES = [None, True, "", "Item", "User", "Follows", "<f4", "<i8", "|S3", "|b1", [], {}, 0.5]
ODD_NUMBERS = [-1, 0, 1, 2, 3, 7, 8, 16, 62, 255, 256, 2**16, 2**31, 2**62, 2**63 - 1, -(2**63)]


def opened(message):
    (size,) = struct.unpack_from("<I", message, 4)
    return msgspec.msgpack.decode(message[16 : 16 + size]), bytearray(message[16 + size + -size % 8 :])


def sealed(outline, data, version=1):
    packed = msgspec.msgpack.encode(outline)
    body = packed + bytes(-len(packed) % 8) + data
    return resealed(struct.pack("<3sBIQ", b"\xc1HL", version, len(packed), 0) + body)


def resealed(message):
    version, size = struct.unpack_from("<BI", message, 3)
    checksum = xxhash.xxh3_64_intdigest(message[16:], seed=version << 32 | size)
    return message[:8] + struct.pack("<Q", checksum) + message[16:]


WORDS = st.sampled_from(ODD_NUMBERS) | st.integers(-2, 300) | st.integers(-(2**63), 2**63 - 1)
ANYTHING = st.recursive(
    st.sampled_from([*ODD_VALUES, 2**64 - 1, msgspec.msgpack.Ext(1, b"")])
    | WORDS
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2) | WORDS, inner, max_size=2)
    ),
    max_leaves=4,
)


@st.composite
def forged(draw, message):
    outline, data = opened(message)
    outline = [outline]  # so that it has a place too
    for _ in range(draw(st.sampled_from([1, 1, 2, 4]))):
        if len(data) >= 8 and draw(st.booleans()):
            _forge_arrays(draw, data)
        else:
            _forge_outline(draw, outline)
    return sealed(outline[0], data)


def _forge_arrays(draw, data):
    how, at = draw(st.sampled_from(["bit", "byte", "word", "copy"])), draw(st.sampled_from(range(len(data))))
    if how == "bit":
        data[at] ^= 1 << draw(st.integers(0, 7))
    elif how == "byte":
        data[at] = draw(st.integers(0, 255))
    elif how == "word":
        struct.pack_into("<q", data, at & ~7, draw(WORDS))
    else:
        data[at & ~7 : (at & ~7) + 8] = data[draw(st.sampled_from(range(0, len(data), 8))) :][:8]


def _forge_outline(draw, outline):
    places = list(_places(outline))
    holder, key = draw(st.sampled_from(places))
    how = draw(st.sampled_from(["alike", "alike", "alike", "anything", "drop", "repeat"]))
    if how == "alike":
        alike = [other[name] for other, name in places if type(other[name]) is type(holder[key])]
        odd = WORDS if type(holder[key]) is int else st.sampled_from(ODD_VALUES)
        holder[key] = deepcopy(draw(odd | st.sampled_from(alike)))
    elif how == "drop" and holder is not outline:
        del holder[key]
    elif how == "repeat" and isinstance(holder, list):
        holder.append(deepcopy(holder[key]))
    else:
        holder[key] = deepcopy(draw(ANYTHING))


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])
