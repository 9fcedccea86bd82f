"""Updates as columns: the form in which they travel and in which `history` keeps them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict, astuple, replace

from helios.schema.model import SOURCE

NEVER_US = 2**63 - 1
BEFORE_ALL_US = -(2**62)


class Column(Struct):
    """One feature. Rows in which it was not sent are zeros."""

    values: np.ndarray
    present: np.ndarray


class EdgeBatch(Struct, tag="edges"):
    """IDs are int64, or UTF-8 in a NumPy bytes array. Once a batch is placed, `src` and `dst` hold keys."""

    edge: str
    src: np.ndarray
    dst: np.ndarray
    time_us: np.ndarray
    weight: np.ndarray
    ids: np.ndarray | None = None
    deleted: np.ndarray | None = None
    features: dict[str, Column] = {}
    side: int = 0
    """The end whose partition this copy is in; 0 before placing."""
    placed: int = 0
    """The ends by which copies were placed, so that a sampler can pass on what is missing."""

    def __len__(self) -> int:
        return len(self.src)


class VertexBatch(Struct, tag="vertices"):
    vertex: str
    ids: np.ndarray
    time_us: np.ndarray
    deleted: np.ndarray | None = None
    features: dict[str, Column] = {}
    clears: str | None = None
    """A feature that each of these vertices no longer has. Unlike a delete, that loses a tie with a value."""

    def __len__(self) -> int:
        return len(self.ids)


class NameBatch(Struct, tag="names"):
    """String IDs on their way to their keys' owner, who keeps each while some update may still name it."""

    vertex: str
    keys: np.ndarray
    names: np.ndarray
    until_us: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)


Batch = EdgeBatch | VertexBatch
B = TypeVar("B", bound=EdgeBatch | VertexBatch | NameBatch)


def take(batch: B, rows: np.ndarray | slice) -> B:
    """Some rows of a batch: by slice, index or mask."""
    taken: dict[str, Any] = {
        name: value[rows] for name, value in asdict(batch).items() if isinstance(value, np.ndarray)
    }
    if features := getattr(batch, "features", None):
        taken["features"] = {
            name: Column(column.values[rows], column.present[rows]) for name, column in features.items()
        }
    return replace(batch, **taken)


def owner_keys(batch: Batch | NameBatch) -> np.ndarray:
    """For each update of a placed batch, the vertex whose rows it changes."""
    if isinstance(batch, EdgeBatch):
        return batch.src if batch.side == SOURCE else batch.dst
    return batch.keys if isinstance(batch, NameBatch) else batch.ids


def kind_of(batch: Batch | NameBatch) -> tuple[object, ...]:
    """Batches of one kind can be joined."""
    if isinstance(batch, EdgeBatch):
        return batch.edge, batch.side, batch.placed
    return type(batch), batch.vertex, getattr(batch, "clears", None)


def size_bytes(batch: EdgeBatch | VertexBatch | NameBatch) -> int:
    size = sum([value.nbytes for value in astuple(batch) if isinstance(value, np.ndarray)])
    for column in getattr(batch, "features", {}).values():
        size += column.values.nbytes + column.present.nbytes
    return size


def split(batch: B, max_bytes: int) -> Iterator[B]:
    """Consecutive parts of about `max_bytes` at most. An empty batch has none."""
    count, size = len(batch), size_bytes(batch)
    if size <= max_bytes:
        yield from [batch][:count]
        return
    rows = max(1, count * max_bytes // size)
    for start in range(0, count, rows):
        yield take(batch, slice(start, start + rows))


def concatenate(batches: Sequence[B]) -> B:
    """Joins batches of one type. Each may have sent other features."""
    if len(batches) == 1:
        return batches[0]
    joined: dict[str, Any] = {}
    for name in batches[0].__struct_fields__:
        parts = [getattr(batch, name) for batch in batches]
        if name == "features":
            joined[name] = _joined_features(parts, list(map(len, batches))) if any(parts) else {}
        elif (types := set(map(type, parts))) == {np.ndarray}:
            joined[name] = np.concatenate(parts)
        elif np.ndarray in types:
            # Only `deleted` can be there in some batches and not in others.
            joined[name] = np.concatenate(
                [np.zeros(len(b), bool) if p is None else p for b, p in zip(batches, parts, strict=True)]
            )
    return replace(batches[0], **joined)


def _joined_features(parts: list[dict[str, Column]], lengths: list[int]) -> dict[str, Column]:
    joined = {}
    for name, model in {name: column for part in parts for name, column in part.items()}.items():
        shape, dtype = model.values.shape[1:], model.values.dtype
        columns = [
            part.get(name) or Column(np.zeros((length, *shape), dtype), np.zeros(length, bool))
            for part, length in zip(parts, lengths, strict=True)
        ]
        joined[name] = Column(
            np.concatenate([column.values for column in columns]),
            np.concatenate([column.present for column in columns]),
        )
    return joined
