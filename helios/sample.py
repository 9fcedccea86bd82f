"""An answer as NumPy arrays, and its two encodings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
import orjson


@dataclass(eq=False)
class Vertices:
    """The vertices of one type: seeds first, then in order of discovery."""

    id: np.ndarray
    """int64, or `str` objects."""
    features: dict[str, np.ndarray]
    present: dict[str, np.ndarray]
    batch: np.ndarray | None = None
    """In a disjoint sample, the seed that each row belongs to."""


@dataclass(eq=False)
class Hop:
    """The edges that one hop sampled. `center` and `neighbor` are rows of their types' `Vertices`."""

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
    """Where the edge type declares IDs."""


@dataclass(eq=False)
class Sample:
    """The sampled neighborhood of some seeds, named as in the HTTP answer."""

    query: str
    seed_type: str
    seed_index: np.ndarray
    pending: int
    vertices: dict[str, Vertices]
    hops: list[Hop]
    _undirected: frozenset[str] = field(default=frozenset(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The JSON answer."""
        return orjson.loads(to_json(self))

    def to_pyg(self, features: Mapping[str, Sequence[str]] | None = None) -> Any:
        """A PyTorch Geometric `HeteroData`, or `Data` for one relation over one type. Needs `[pyg]`."""
        from helios.pyg import to_pyg

        return to_pyg(self, features)


def from_msgpack(body: bytes | memoryview, undirected: frozenset[str] = frozenset()) -> Sample:
    tree = msgspec.msgpack.decode(body)
    vertices = {
        name: Vertices(_array(v["id"]), _arrays(v["features"]), _arrays(v["present"]), _array(v.get("batch")))
        for name, v in tree["vertices"].items()
    }
    hops = [
        Hop(
            *(hop[key] for key in ("edge", "direction", "parent", "center_type", "neighbor_type")),
            **{key: _array(hop.get(key)) for key in ("center", "neighbor", "time_us", "weight", "id")},
            features=_arrays(hop["features"]),
        )  # type: ignore[misc]
        for hop in tree["hops"]
    ]
    seed_index = _array(tree["seed_index"])
    return Sample(tree["query"], tree["seed_type"], seed_index, tree["pending"], vertices, hops, undirected)


def to_json(sample: Sample, string_ids: bool = False) -> bytes:
    return orjson.dumps(_tree(sample, string_ids), default=_for_json, option=orjson.OPT_SERIALIZE_NUMPY)


def to_msgpack(sample: Sample, string_ids: bool = False) -> bytes:
    return msgspec.msgpack.encode(_tree(sample, string_ids), enc_hook=_for_msgpack)


def _array(packed: Any) -> Any:
    if isinstance(packed, dict):
        # A bytearray makes the array writable, which PyTorch asks for.
        return np.ndarray(packed["shape"], packed["dtype"], bytearray(packed["data"]))
    return None if packed is None else np.array(packed, object)


def _arrays(packed: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: _array(value) for name, value in packed.items()}


def _tree(sample: Sample, string_ids: bool) -> dict[str, Any]:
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
