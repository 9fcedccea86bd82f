"""Compiles a query's plan into what the answer kernel follows."""

import struct
from collections.abc import Callable
from functools import cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np

from helios import limits
from helios.errors import TooLarge
from helios.kernels import reply as ops
from helios.kernels import walk
from helios.kernels.hashing import SHARD_STREAM, places_of, text_keys
from helios.kernels.priority import DRAW_WEIGHT, ID, TIME
from helios.kernels.reply import Template, reply
from helios.kernels.rows import Store
from helios.query.model import Hop
from helios.schema.categories import numbering
from helios.schema.model import Feature, Schema, VertexType
from helios.tables.entries import as_words
from helios.web.budget import ANY_BYTES, SMALL_BYTES, NoRoom
from helios.wire.catalog import Generation

_NO_TEXTS = np.zeros(0, np.int64)
_MAP16, _ARRAY16 = 0xDE, 0xDC
_TEXT_BYTES = 3 + limits.MAX_ID_BYTES


class Seeds(NamedTuple):
    keys: np.ndarray
    texts: np.ndarray = _NO_TEXTS
    """For string IDs, each one's padded words: a seed that the graph has never seen has no row to name it."""

    @staticmethod
    def of(ids: np.ndarray) -> "Seeds":
        if ids.dtype.kind != "S":
            return Seeds(ids)
        words = as_words(ids)
        return Seeds(text_keys(words), words.reshape(-1))

    @property
    def ids(self) -> np.ndarray:
        return self.texts.view(f"S{self.texts.nbytes // len(self.keys)}") if len(self.texts) else self.keys

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.texts.nbytes


class Answer(NamedTuple):
    msgpack: bytes | memoryview
    pending: np.ndarray
    """One count for each seed if the answer is disjoint, and else one in all."""
    absent: int = 0
    """Lookups that found no row, not even one known to be empty."""


class CompiledQuery:
    def __init__(
        self, schema: Schema, generation: Generation, shard: int, edge_limit: int | None = None
    ) -> None:
        plan = generation.plan
        self.generation = generation
        self.seed_ids = schema.vertices[plan.seed_type].id
        self.undirected = schema.undirected
        sizes = [1]
        for hop in plan.hops:
            sizes.append(sizes[hop.center_level] * hop.fanout)
        hops = [
            (hop.center_level, hop.table, hop.fanout, plan.types.index(hop.neighbor_type))
            for hop in plan.hops
        ]
        tables = [plan.vertex_table(name) for name in plan.types]
        texts = [schema.vertices[name].id == "string" for name in plan.types]
        self.route = walk.Route(
            hops=np.array(hops, np.int64),
            types=np.array(
                [(-1 if t is None else t, text) for t, text in zip(tables, texts, strict=True)], np.int64
            ),
            seed_tables=sum(1 << table for table in plan.tables_at(0)),
            shard=shard,
            shards=generation.shards,
            max_edges=sum(sizes[1:]),
            edge_limit=edge_limit or limits.MAX_ANSWER_EDGES,
        )
        # The kernel makes room for the longest IDs, which a view of its bytes would keep.
        self._has_spare_room = any(texts) or any(schema.edges[hop.edge].id == "string" for hop in plan.hops)
        self._gathered_route = self.route._replace(seed_tables=0)
        self._template = cache(lambda disjoint: _template(_tree(schema, generation, disjoint)))

    def shard_of(self, seeds: Seeds) -> int | None:
        """None unless one shard owns them all."""
        if self.generation.shards == 1:
            return 0
        shards = set(places_of(seeds.keys, SHARD_STREAM, self.generation.shards).tolist())
        return shards.pop() if len(shards) == 1 else None

    def answer(
        self, store: Store, seeds: Seeds, disjoint: bool, gathered: bool = False, room_bytes: int = ANY_BYTES
    ) -> Answer:
        """`gathered` is for rows brought together from several shards, among which empty ones are spelled out."""
        route, template = self._gathered_route if gathered else self.route, self._template(disjoint)
        body, pending, size, absent = reply(
            store, route, template, seeds.keys, seeds.texts, disjoint, room_bytes
        )
        if not len(body):
            raise answer_too_large() if size < 0 else NoRoom("large answers", size)
        return Answer(
            body.tobytes() if self._has_spare_room and size <= SMALL_BYTES else body.data, pending, absent
        )


def answer_too_large() -> TooLarge:
    return TooLarge(
        f"the answer would have more than {limits.MAX_ANSWER_EDGES:,} edges or "
        f"{limits.MAX_ANSWER_BYTES >> 20} MiB; ask for fewer seeds at a time"
    )


class _Hole(NamedTuple):
    """A place in the answer that the kernel fills."""

    operation: int
    subject: int = 0
    offset: int = 0
    width: int = 0
    feature: Feature | None = None
    """The one whose values it holds."""


def _tree(schema: Schema, generation: Generation, disjoint: bool) -> dict[str, Any]:
    plan = generation.plan
    return {
        "query": generation.query,
        "seed_type": plan.seed_type,
        "seed_index": _array("<i8", _Hole(ops.SEED_COUNT), _Hole(ops.SEED_INDEX, width=8)),
        "pending": _Hole(ops.PENDING),
        "vertices": {
            name: _vertices(schema.vertices[name], index, disjoint) for index, name in enumerate(plan.types)
        },
        "hops": [_hop(schema, hop, index) for index, hop in enumerate(plan.hops)],
    }


def _vertices(kind: VertexType, index: int, disjoint: bool) -> dict[str, Any]:
    column = _columns(ops.VERTEX_COUNT, index)
    text = _Hole(ops.VERTEX_TEXT, index, width=_TEXT_BYTES)
    tree = {
        "id": text if kind.id == "string" else column("<i8", ops.VERTEX_COLUMN, walk.KEY),
        "features": {name: _values(column, ops.VERTEX_FEATURE, f) for name, f in kind.features.items()},
        "present": {name: column("|b1", ops.VERTEX_FEATURE, f.offset) for name, f in kind.features.items()},
    }
    return tree | ({"batch": column("<i8", ops.VERTEX_COLUMN, walk.BATCH)} if disjoint else {})


def _hop(schema: Schema, hop: Hop, index: int) -> dict[str, Any]:
    column, edge = _columns(ops.EDGE_COUNT, index), schema.edges[hop.edge]
    tree = {
        key: getattr(hop, key) for key in ("edge", "direction", "parent", "center_type", "neighbor_type")
    } | {
        "center": column("<i8", ops.EDGE_COLUMN, walk.CENTER),
        "neighbor": column("<i8", ops.EDGE_COLUMN, walk.NEIGHBOR),
        "time_us": column("<i8", ops.EDGE_FIELD, 8 * TIME),
        "weight": column("<f4", ops.EDGE_FIELD, 8 * DRAW_WEIGHT),
        "features": {name: _values(column, ops.EDGE_FEATURE, f) for name, f in edge.features.items()},
    }
    if edge.id:
        text = _Hole(ops.EDGE_TEXT, index, width=_TEXT_BYTES)
        tree["id"] = text if edge.id == "string" else column("<i8", ops.EDGE_FIELD, 8 * ID)
    tree["present"] = {name: column("|b1", ops.EDGE_FEATURE, f.offset) for name, f in edge.features.items()}
    return tree


def _columns(count_operation: int, subject: int) -> Callable[..., dict[str, Any]]:
    def column(dtype: str, operation: int, offset: int, feature: Feature | None = None) -> dict[str, Any]:
        shape = feature.shape if feature else ()
        data = _Hole(operation, subject, offset, np.dtype((dtype, shape)).itemsize, feature)
        return _array(dtype, _Hole(count_operation, subject), data, shape)

    return column


def _values(column: Callable[..., dict[str, Any]], operation: int, feature: Feature) -> dict[str, Any]:
    return column(np.dtype(feature.dtype).str, operation, feature.offset + 1, feature)


def _array(dtype: str, count: _Hole, data: _Hole, shape: tuple[int, ...] = ()) -> dict[str, Any]:
    return {"dtype": dtype, "shape": [count, *shape], "data": data}


def _template(tree: dict[str, Any]) -> Template:
    literals, ends = bytearray(), [0]
    holes: list[_Hole] = []

    def write(node: Any) -> None:
        if isinstance(node, _Hole):
            holes.append(node)
            ends.append(len(literals))
        elif isinstance(node, dict | list):
            literals.extend(struct.pack(">BH", _MAP16 if isinstance(node, dict) else _ARRAY16, len(node)))
            for item in chain.from_iterable(node.items()) if isinstance(node, dict) else node:
                write(item)
        else:
            literals.extend(msgspec.msgpack.encode(node))

    write(tree)
    write(_Hole(ops.NOTHING))
    steps, listed = [], np.empty((0, 2), np.int64)
    for (start, end), (*place, feature) in zip(pairwise(ends), holes, strict=True):
        buckets, values = (feature.buckets, feature.values) if feature else (0, ())
        steps.append((start, end - start, *place, buckets, len(listed), len(values)))
        if values:
            listed = np.concatenate([listed, np.column_stack(numbering(values))])
    return Template(
        np.array(steps, np.int64), np.frombuffer(literals, np.uint8), listed, limits.MAX_ANSWER_BYTES
    )
