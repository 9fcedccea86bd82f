"""Opens a message, damages what is inside, and gives it a valid checksum again."""

import struct

import msgspec
import xxhash

ODD_VALUES = [None, True, "", "Item", "User", "Follows", "<f4", "<i8", "|S3", "|b1", [], {}, 0.5]
ODD_NUMBERS = [-1, 0, 1, 2, 3, 7, 8, 16, 62, 255, 256, 2**16, 2**31, 2**62, 2**63 - 1, -(2**63)]


def opened(message):
    (size,) = struct.unpack_from("<I", message, 4)
    return msgspec.msgpack.decode(message[16 : 16 + size]), bytearray(message[16 + size + -size % 8 :])


def sealed(outline, data, version=1):
    packed = msgspec.msgpack.encode(outline)
    body = packed + bytes(-len(packed) % 8) + data
    checksum = xxhash.xxh3_64_intdigest(body, seed=version << 32 | len(packed))
    return struct.pack("<3sBIQ", b"\xc1HL", version, len(packed), checksum) + body


def mutated(message, random):
    outline, data = opened(message)
    for _ in range(random.choice([1, 1, 2, 4])):
        choice = random.random()
        if data and choice < 0.3:
            data[random.randrange(len(data))] = random.choice([0, 1, 2, 128, 255, random.randrange(256)])
        elif data and choice < 0.5:
            struct.pack_into("<q", data, 8 * random.randrange(len(data) // 8), random.choice(ODD_NUMBERS))
        else:
            holder, key = random.choice(list(_places(outline)))
            odd = [*ODD_NUMBERS, 2**64 - 1] if type(holder[key]) is int else ODD_VALUES
            holder[key] = random.choice(odd)
    return sealed(outline, data)


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])
