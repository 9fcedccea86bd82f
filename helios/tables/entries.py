"""Packs update columns into the fixed-width words that kernels work on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from helios import keys
from helios.kernels import priority
from helios.kernels.hashing import text_keys
from helios.kernels.priority import DRAW_WEIGHT, ID, NEIGHBOR, TIME, Ranking
from helios.query.model import STRATEGIES, ReservoirSpec
from helios.schema.model import SOURCE, EdgeType, Feature, Schema, VertexType
from helios.updates.batches import Column, EdgeBatch


def id_words(ids: np.ndarray | None) -> int:
    return 0 if ids is None else (ids.itemsize + 7) // 8


def as_words(ids: np.ndarray) -> np.ndarray:
    """One row of words for each ID: the number, or the text padded with NULs."""
    width = id_words(ids)
    padded = ids.astype(f"S{8 * width}") if ids.dtype.kind == "S" else ids
    return padded.view(np.int64).reshape(len(ids), width)


def keys_of(ids: np.ndarray) -> np.ndarray:
    """An int ID is its own key."""
    return text_keys(as_words(ids)) if ids.dtype.kind == "S" else ids


class Width(NamedTuple):
    """The room in an entry for an edge's ID, and for the features that are stored first."""

    id_words: int
    feature_words: int


def words_to_end_of(feature: Feature) -> int:
    return (feature.end + 7) // 8


def edge_widths(edge: EdgeType, batch: EdgeBatch) -> np.ndarray:
    """The width that each edge needs, or a single one if they all need the same."""
    ids: np.ndarray | int = id_words(batch.ids)
    if batch.ids is not None and batch.ids.itemsize > 8:
        ids = (np.strings.str_len(batch.ids) + 7) // 8
    elif not batch.features:
        return np.array([[ids, 0]], np.int64)
    features: np.ndarray | int = 0
    for name, column in batch.features.items():
        present = True if column.present.all() else column.present
        features = np.maximum(features, present * words_to_end_of(edge.features[name]))
    widths = np.column_stack(np.broadcast_arrays(ids, features))
    return widths[:1] if (widths == widths[0]).all() else widths


def fitted(edge: EdgeType, batch: EdgeBatch, width: Width) -> EdgeBatch:
    """For edges that need no more than a width: the same, without the padding that goes past it."""
    ids = batch.ids
    if ids is None and not batch.features:
        return batch
    if ids is not None and id_words(ids) > width.id_words:
        ids = ids.astype(f"S{8 * width.id_words}")
    features = {
        name: column
        for name, column in batch.features.items()
        if words_to_end_of(edge.features[name]) <= width.feature_words
    }
    return replace(batch, ids=ids, features=features)


def ranking_for(
    schema: Schema, spec: ReservoirSpec, text_id_words: int = 1, feature_words: int | None = None
) -> Ranking:
    """`text_id_words` is the room for a string edge ID. Features past `feature_words` count as absent."""
    edge = schema.edges[spec.edge]
    feature_words = edge.feature_words if feature_words is None else feature_words
    identity, words = {
        None: (priority.BY_ENDS if edge.kind == "state" else priority.BY_ALL_FIELDS, 0),
        "int": (priority.BY_INT_ID, 1),
        "string": (priority.BY_STRING_ID, max(1, text_id_words)),
    }[edge.id]
    seed = keys.absorb(
        keys.absorb(keys.absorb(0, schema.salt), keys.text_key(edge.name.encode())), spec.sides
    )
    features = [
        (keys.text_key(name.encode()), feature.offset, feature.value_bytes)
        for name, feature in sorted(edge.features.items())
        if words_to_end_of(feature) <= feature_words
    ]
    return Ranking(
        strategy=STRATEGIES.index(spec.strategy),
        size=spec.size,
        seed=seed,
        decay_us=spec.half_life_us / priority.LN_2,
        identity=identity,
        id_words=words,
        stride=ID + words + feature_words,
        features=np.array(features, np.int64).reshape(-1, 3),
    )


def pack_entries(
    edge: EdgeType, ranking: Ranking, batch: EdgeBatch, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """The centers at one end of a batch whose IDs are keys, and their entries, back to back, with draws."""
    centers, neighbors = (batch.src, batch.dst) if side == SOURCE else (batch.dst, batch.src)
    entries = (np.empty if ranking.stride == ID else np.zeros)((len(batch), ranking.stride), np.int64)
    entries[:, NEIGHBOR] = neighbors
    entries[:, TIME] = batch.time_us
    entries[:, DRAW_WEIGHT] = batch.weight.view(np.uint32)
    if batch.ids is not None:
        entries[:, ID : ID + id_words(batch.ids)] = as_words(batch.ids)
    if batch.features:
        pack_features(edge, batch.features, entries, ID + ranking.id_words)
    words = entries.reshape(-1)
    priority.set_draws(ranking, centers, words)
    return centers, words


def pack_features(
    kind: EdgeType | VertexType, columns: Mapping[str, Column], records: np.ndarray, first_word: int
) -> None:
    """Writes each feature's presence byte and value into zeroed records."""
    as_bytes = records.view(np.uint8)
    for name, column in columns.items():
        feature = kind.features[name]
        start = 8 * first_word + feature.offset
        values = column.values.reshape(-1).view(np.uint8).reshape(len(records), feature.value_bytes)
        as_bytes[:, start] = column.present
        as_bytes[:, start + 1 : start + 1 + feature.value_bytes] = values


def widened(entries: np.ndarray, old: Ranking, new: Ranking) -> np.ndarray:
    """The same entries with room for longer edge IDs or more features. Their order does not change."""
    narrow = entries.reshape(-1, old.stride)
    wide = np.zeros((len(narrow), new.stride), np.int64)
    old_features, new_features = ID + old.id_words, ID + new.id_words
    wide[:, :old_features] = narrow[:, :old_features]
    wide[:, new_features : new_features + old.stride - old_features] = narrow[:, old_features:]
    return wide.reshape(-1)
