"""An answer as NumPy arrays, and its two encodings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
import orjson


@dataclass(eq=False)
class Vertices:
    """A sample's vertices of one type, one row each: seeds first, then in order of discovery.

    Example:
        items = sample.vertices["Item"]
        known = items.id[items.present["embedding"]]  # the items that have an embedding

    Attributes:
        id: The IDs, as int64 or as `str` objects.
        features: Each feature by name. A value that was never sent is zeros.
        present: For each feature, whether each vertex has a value.
        batch: In a disjoint sample, the seed that each row belongs to. Otherwise None.
        score: For a `ppr` query, each row's personalized PageRank from its seed, as float32. Otherwise None.
    """

    id: np.ndarray
    features: dict[str, np.ndarray]
    present: dict[str, np.ndarray]
    batch: np.ndarray | None = None
    score: np.ndarray | None = None


@dataclass(eq=False)
class Hop:
    """The edges that one hop of a query sampled. Each array has one row for each edge.

    Example:
        hop = sample.hops[0]
        neighbor_ids = sample.vertices[hop.neighbor_type].id[hop.neighbor]

    Attributes:
        edge: The edge type.
        direction: "out" for `outV`, or "in" for `inV`.
        parent: The number of the hop that this one continues from, or None if it starts at the seeds.
        center_type: The type of the vertices that the hop starts from, its centers.
        neighbor_type: The type of the vertices that it reaches.
        center: Each edge's center, as a row number in `sample.vertices[center_type]`.
        neighbor: Each edge's neighbor, as a row number in `sample.vertices[neighbor_type]`.
        time_us: Each edge's time, in microseconds since 1970.
        weight: Each edge's weight.
        features: Each edge feature by name.
        id: Each edge's ID, or None if the edge type declares none.
        present: For each edge feature, whether each edge has a value.
    """

    edge: str
    direction: str
    parent: int | None
    center_type: str
    neighbor_type: str
    center: np.ndarray
    neighbor: np.ndarray
    time_us: np.ndarray
    weight: np.ndarray
    features: dict[str, np.ndarray]
    id: np.ndarray | None = None
    present: dict[str, np.ndarray] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"present": {}} | state)  # the first release's pickles lack it


@dataclass(eq=False)
class Sample:
    """The sampled neighborhood of some seeds, from `Client.sample` or `Graph.sample`, as NumPy arrays.

    Example:
        sample = client.sample("recommend", ["u1"])
        items, clicks = sample.vertices["Item"], sample.hops[0]
        print(items.id[clicks.neighbor])  # the items that u1 clicked

    Attributes:
        query: The query's name.
        seed_type: The seeds' vertex type.
        seed_index: For each seed that was asked for, its row in `vertices[seed_type]`.
        pending: How many rows had not reached the serving worker yet. 0 means that the sample is
            complete, though it may not show the latest writes.
        vertices: For each vertex type, its `Vertices`: IDs and features.
        hops: For each hop of the query, in order, a `Hop` with the sampled edges.
    """

    query: str
    seed_type: str
    seed_index: np.ndarray
    pending: int
    vertices: dict[str, Vertices]
    hops: list[Hop]
    _undirected: frozenset[str] = field(default=frozenset(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the sample as plain dicts and lists, in the form of the HTTP API's JSON answer."""
        return orjson.loads(to_json(self))

    def to_pyg(self, features: Mapping[str, Sequence[str]] | None = None) -> Any:
        """Converts the sample for PyTorch Geometric. This needs the extra `[pyg]`.

        Args:
            features: For each type, the features that make up its `x` or `edge_attr`, in order, such as
                {"Item": ["embedding"]}. A vertex type that is left out gets a column of ones. By default
                every feature is used.

        Returns:
            `Data` if the query has one relation over one vertex type, and otherwise `HeteroData`.

        Raises:
            InvalidInput: `features` names a type or a feature that the sample lacks.
            ImportError: The extra is not installed.
        """
        from helios.pyg import to_pyg

        return to_pyg(self, features)


def from_msgpack(body: bytes | memoryview, undirected: frozenset[str] = frozenset()) -> Sample:
    tree = msgspec.msgpack.decode(body)
    vertices = {
        name: Vertices(
            *(unpacked(v["id"]), _arrays(v["features"]), _arrays(v["present"])),
            *(unpacked(v.get("batch")), unpacked(v.get("score"))),
        )
        for name, v in tree["vertices"].items()
    }
    hops = [
        Hop(
            *(hop[key] for key in ("edge", "direction", "parent", "center_type", "neighbor_type")),
            **{key: unpacked(hop.get(key)) for key in ("center", "neighbor", "time_us", "weight", "id")},
            features=_arrays(hop["features"]),
            present=_arrays(hop.get("present", {})),
        )  # type: ignore[misc]
        for hop in tree["hops"]
    ]
    seed_index = unpacked(tree["seed_index"])
    return Sample(tree["query"], tree["seed_type"], seed_index, tree["pending"], vertices, hops, undirected)


def to_json(sample: Sample, string_ids: bool = False) -> bytes:
    return tree_json(as_tree(sample, string_ids))


def to_msgpack(sample: Sample, string_ids: bool = False) -> bytes:
    return tree_msgpack(as_tree(sample, string_ids))


def tree_json(tree: dict[str, Any]) -> bytes:
    return orjson.dumps(tree, default=_for_json, option=orjson.OPT_SERIALIZE_NUMPY)


def tree_msgpack(tree: dict[str, Any]) -> bytes:
    return msgspec.msgpack.encode(tree, enc_hook=_for_msgpack)


def unpacked(packed: Any) -> Any:
    if isinstance(packed, dict):
        # A bytearray makes the array writable, which PyTorch asks for.
        return np.ndarray(packed["shape"], packed["dtype"], bytearray(packed["data"]))
    return None if packed is None else np.array(packed, object)


def _arrays(packed: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: unpacked(value) for name, value in packed.items()}


def as_tree(sample: Sample, string_ids: bool) -> dict[str, Any]:
    def fields(part: Vertices | Hop) -> dict[str, Any]:
        tree = {key: value for key, value in vars(part).items() if value is not None or key == "parent"}
        if part.id is not None and (string_ids or part.id.dtype == object):
            tree["id"] = list(map(str, part.id.tolist()))
        return tree

    return {
        "query": sample.query,
        "seed_type": sample.seed_type,
        "seed_index": sample.seed_index,
        "pending": sample.pending,
        "vertices": {name: fields(vertices) for name, vertices in sample.vertices.items()},
        "hops": [fields(hop) for hop in sample.hops],
    }


def _for_json(array: np.ndarray) -> Any:
    """orjson takes only contiguous arrays."""
    return np.ascontiguousarray(array)


def _for_msgpack(array: np.ndarray) -> Any:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}
