"""Random walks as NumPy arrays, and their two encodings."""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import orjson

from helios.sample import tree_json, tree_msgpack, unpacked


@dataclass(eq=False)
class Walks:
    """The walks from some seeds, from `Client.walks` or `Graph.walks`, one after another in flat arrays.

    Example:
        walks = client.walks("trail", [7])
        print(walks.id[walks.offsets[0] : walks.offsets[1]])  # the first walk, which starts with 7

    Attributes:
        offsets: Walk i is the visits from `offsets[i]` up to `offsets[i + 1]`. With n walks a seed, seed
            number s has the walks s × n to s × n + n − 1.
        types: The names of the vertex types that the query can reach. The seeds' type comes first.
        id: Each visit's vertex, as int64, or as `str` objects if any of `types` has string IDs.
        type: Each visit's vertex type, as an index into `types`.
        time_us: The time of the edge that led to each visit, in microseconds since 1970. It is 0 for a seed.
    """

    offsets: np.ndarray
    types: list[str]
    id: np.ndarray
    type: np.ndarray
    time_us: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """Returns the walks as plain dicts and lists, in the form of the HTTP API's JSON answer."""
        return orjson.loads(to_json(self))

    def padded(self, fill: Any) -> np.ndarray:
        """Gives the IDs as a matrix, with a row for each walk and as many columns as the longest has visits.

        Args:
            fill: What stands after the end of a shorter walk, such as -1.

        Returns:
            An int64 matrix if the IDs and `fill` are whole numbers, and otherwise a matrix of objects.
        """
        lengths = np.diff(self.offsets)
        visited = np.arange(lengths.max(initial=0)) < lengths[:, None]
        fits = isinstance(fill, int | np.integer) and -(2**63) <= fill < 2**63
        matrix = np.full(visited.shape, fill, self.id.dtype if fits else object)
        matrix[visited] = self.id
        return matrix


def from_msgpack(body: bytes | memoryview) -> Walks:
    tree = msgspec.msgpack.decode(body)
    return Walks(**{name: value if name == "types" else unpacked(value) for name, value in tree.items()})


def to_json(walks: Walks, string_ids: bool = False) -> bytes:
    return tree_json(as_tree(walks, string_ids))


def to_msgpack(walks: Walks, string_ids: bool = False) -> bytes:
    return tree_msgpack(as_tree(walks, string_ids))


def as_tree(walks: Walks, string_ids: bool) -> dict[str, Any]:
    as_text = string_ids or walks.id.dtype == object
    return vars(walks) | ({"id": list(map(str, walks.id.tolist()))} if as_text else {})
