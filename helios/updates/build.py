"""Builds checked batches from users' columns. Every way in goes through here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from helios.errors import InvalidInput, shown
from helios.schema.model import EdgeType, Schema, TimeUnit, VertexType
from helios.updates.bad_values import refuse_rows
from helios.updates.batches import Column, EdgeBatch, VertexBatch
from helios.updates.categories import category_column
from helios.updates.columns import check_length, feature_column, id_column, weight_column
from helios.updates.times import time_column


def edge_batch(
    schema: Schema,
    edge: str,
    src: Any,
    dst: Any,
    *,
    now_us: int,
    time: Any = None,
    weight: Any = None,
    features: Mapping[str, Any] | None = None,
    id: Any = None,
    deleted: bool | np.ndarray = False,
    time_unit: TimeUnit | None = None,
    missing_time_us: np.ndarray | None = None,
) -> EdgeBatch:
    """Errors are `InvalidInput`, and `BadValue` where one row is to blame. A missing time is now."""
    kind = schema.edge(edge)
    sources = id_column(src, schema.vertices[kind.source].id, "src")
    count = len(sources)
    destinations = id_column(dst, schema.vertices[kind.destination].id, "dst")
    check_length(destinations, "dst", count)
    deletes = _deletes(deleted, count)
    if deletes is not None and kind.kind != "state":
        reason = f'{edge} edges are events, which cannot be deleted; that needs a type with kind = "state"'
        if deleted is True:
            raise InvalidInput(reason)
        refuse_rows("delete", deletes, lambda _: reason)
    return EdgeBatch(
        edge=edge,
        src=sources,
        dst=destinations,
        time_us=_times(schema, time, count, time_unit, now_us, missing_time_us),
        weight=weight_column(weight, count),
        ids=_edge_ids(kind, id, count),
        deleted=deletes,
        features=_features(kind, features, count),
    )


def vertex_batch(
    schema: Schema,
    vertex: str,
    ids: Any,
    *,
    now_us: int,
    time: Any = None,
    features: Mapping[str, Any] | None = None,
    deleted: bool | np.ndarray = False,
    time_unit: TimeUnit | None = None,
    missing_time_us: np.ndarray | None = None,
) -> VertexBatch:
    kind = schema.vertex(vertex)
    checked = id_column(ids, kind.id, "id")
    count = len(checked)
    return VertexBatch(
        vertex=vertex,
        ids=checked,
        time_us=_times(schema, time, count, time_unit, now_us, missing_time_us),
        deleted=_deletes(deleted, count),
        features=_features(kind, features, count),
    )


def _times(
    schema: Schema, time: Any, count: int, unit: TimeUnit | None, now_us: int, missing_us: np.ndarray | None
) -> np.ndarray:
    return time_column(
        time,
        count,
        unit or schema.time_unit,
        now_us if missing_us is None else missing_us,
        latest_us=now_us + schema.max_future_us,
        max_future_us=schema.max_future_us,
    )


def _deletes(deleted: bool | np.ndarray, count: int) -> np.ndarray | None:
    return np.full(count, deleted, bool) if count and np.any(deleted) else None


def _edge_ids(kind: EdgeType, values: Any, count: int) -> np.ndarray | None:
    if kind.id is None:
        if values is not None:
            raise InvalidInput(
                f'{kind.name} edges have no id; for that, give the type id = "int" or "string"'
            )
        return None
    if values is None:
        raise InvalidInput(f"{kind.name} edges need an id, since the graph file declares one")
    ids = id_column(values, kind.id, "id")
    check_length(ids, "id", count)
    return ids


def _features(kind: VertexType | EdgeType, given: Mapping[str, Any] | None, count: int) -> dict[str, Column]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InvalidInput(f"features must map each name to its column, not be {shown(given)}")
    columns = {}
    for name, values in given.items():
        feature = kind.feature(name)
        columns[name] = (category_column if feature.is_category else feature_column)(values, feature, count)
    return columns
