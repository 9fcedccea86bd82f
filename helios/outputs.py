"""Outputs of a whole-graph model as NumPy arrays, and their two encodings."""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import orjson

from helios.sample import tree_json, tree_msgpack, unpacked


@dataclass(eq=False)
class Embeddings:
    """A model's latest outputs for some vertices of one type, from `Client.embeddings` or `Client.watch`.

    Example:
        found = client.embeddings("risk", [7, 8])
        print(found.values[found.present])  # the rows of those that are in the graph

    Attributes:
        vertex: The vertex type.
        id: The IDs, as int64 or as `str` objects.
        values: A float32 matrix, with a row for each ID.
        present: Whether each vertex is in the model's graph. The row of one that is not is zeros.
    """

    vertex: str
    id: np.ndarray
    values: np.ndarray
    present: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """Returns plain dicts and lists, as in the HTTP API's JSON answer. A value that is not finite is None."""
        return orjson.loads(to_json(self))


def rows_at(rows: Embeddings, chosen: np.ndarray) -> Embeddings:
    return Embeddings(rows.vertex, rows.id[chosen], rows.values[chosen], rows.present[chosen])


def are_above(values: np.ndarray, present: np.ndarray, above: float | None) -> np.ndarray:
    """With no threshold, every vertex in the graph is above it. NaN is above nothing, and hides no other value."""
    return present if above is None else present & (values > np.float64(above)).any(axis=1)


def from_msgpack(body: bytes) -> Embeddings:
    tree = msgspec.msgpack.decode(body)
    return Embeddings(
        tree["vertex"], unpacked(tree["id"]), unpacked(tree["values"]), unpacked(tree["present"])
    )


def to_json(rows: Embeddings, string_ids: bool = False) -> bytes:
    return tree_json(as_tree(rows, string_ids))


def to_msgpack(rows: Embeddings, string_ids: bool = False) -> bytes:
    return tree_msgpack(as_tree(rows, string_ids))


def as_tree(rows: Embeddings, string_ids: bool) -> dict[str, Any]:
    """A worker's string IDs are still UTF-8."""
    ids: Any = rows.id
    if ids.dtype.kind == "S":
        ids = list(map(bytes.decode, ids.tolist()))
    elif string_ids or ids.dtype.kind == "O":
        ids = list(map(str, ids.tolist()))
    return {"vertex": rows.vertex, "id": ids, "values": rows.values, "present": rows.present}
