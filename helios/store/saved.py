"""Saves a store as one file in a folder, and opens it again."""

import fcntl
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from msgspec import Struct

from helios.errors import NotFound
from helios.kernels.store.lanes import END, LIMIT, START, Rows
from helios.schema.model import Schema
from helios.store.array_file import Placed, read_array, read_outline, write_array, write_outline
from helios.store.arrays import bounds_of, parts_of
from helios.store.edges import Edges
from helios.store.holding import Holding
from helios.store.lane import Gaps, Index, IndexName, Lane
from helios.store.store import Store
from helios.store.vertices import VertexTable
from helios.wire.envelope import FILTERS_VERSION, Decoder, encode

FORMAT_VERSION = 1
FILE_NAME = "graph.helios"
_UNFINISHED = ".unfinished"
_PART_BYTES = 32 << 20


class _Lane(Struct):
    spans: Placed
    rows: list[Placed]
    indexes: list[tuple[IndexName, Placed]]
    gaps: list[tuple[Gaps, Placed]] = []


class _Edges(Struct):
    name: str
    sides: int
    id_words: int
    newest_us: int
    lanes: list[_Lane]


class _Vertices(Struct):
    keys: Placed
    slots: Placed
    texts: Placed
    until_us: Placed
    deletes: _Lane
    features: dict[str, _Lane]


class _Outline(Struct):
    schema: Schema
    holding: Holding | None
    newest_us: int
    vertices: dict[str, _Vertices]
    edges: list[_Edges]
    note: bytes


def save(store: Store, folder: Path, note: bytes = b"") -> None:
    """Replaces any earlier one in a single step, so a store that is mapped from that goes on working."""
    store.settle()
    folder.mkdir(parents=True, exist_ok=True)
    with _turn_in(folder):
        for left_by_a_crash in folder.glob(f"{FILE_NAME}.*{_UNFINISHED}"):
            left_by_a_crash.unlink(missing_ok=True)
        unfinished = folder / f"{FILE_NAME}.{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            with unfinished.open("wb") as file:
                write(store, file, note)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(folder / FILE_NAME)
        finally:
            unfinished.unlink(missing_ok=True)


@contextmanager
def _turn_in(folder: Path) -> Iterator[None]:
    """Otherwise one save would take the file that another is writing for one that a crash left."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # a network file system may not lock folders
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        with suppress(OSError):  # closing is not enough if a process was forked meanwhile
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def write(store: Store, file: BinaryIO, note: bytes) -> None:
    """The store must be settled."""
    vertices = {name: _save_vertices(file, table) for name, table in store.vertices.items()}
    edges = [_save_edges(file, each) for each in store.edges.values()]
    outline = _Outline(store.schema, store.holding, store.newest_us, vertices, edges, note)
    version = FILTERS_VERSION if store.schema.has_categories else 1
    write_outline(file, encode(outline, version), FORMAT_VERSION)


def load(folder: Path, mapped: bool = False) -> tuple[Store, bytes]:
    """The store, and the note that was saved with it."""
    path = folder / FILE_NAME
    if not path.is_file():
        raise NotFound(f"{folder} holds no saved graph: there is no {FILE_NAME} in it")
    with path.open("rb") as file:
        return read(file, mapped)


def read(file: BinaryIO, mapped: bool = False) -> tuple[Store, bytes]:
    outline = Decoder[_Outline](_Outline, str(file.name))(read_outline(file, FORMAT_VERSION))
    store = Store(outline.schema, outline.holding)
    store.newest_us = outline.newest_us
    for name, vertices in outline.vertices.items():
        _load_vertices(file, vertices, store.vertices[name], mapped)
    # All are made first, since a lane that is made later would be filled from its other end's.
    for saved, edges in [(saved, store.edges_by(saved.name, saved.sides)) for saved in outline.edges]:
        edges.id_words, edges.newest_us = saved.id_words, saved.newest_us
        for saved_lane, lane in zip(saved.lanes, edges.lanes, strict=True):
            _load_lane(file, saved_lane, lane, mapped)
            indexes: list[tuple[IndexName | Gaps, Placed]] = [*saved_lane.indexes, *saved_lane.gaps]
            lane.indexes = {
                name: Index(read_array(file, placed, mapped), edges.filler(name)) for name, placed in indexes
            }
    return store, outline.note


def _save_vertices(file: BinaryIO, table: VertexTable) -> _Vertices:
    numbering, names = table.numbering, table.names
    arrays = (
        numbering.keys[: numbering.count],
        numbering.slots,
        names.texts[: names.count],
        names.until_us[: names.count],
    )
    keys, slots, texts, until_us = (write_array(file, array, [array]) for array in arrays)
    features = {name: _save_lane(file, values.lane) for name, values in table.features.items()}
    return _Vertices(keys, slots, texts, until_us, _save_lane(file, table.deletes.lane), features)


def _load_vertices(file: BinaryIO, saved: _Vertices, table: VertexTable, mapped: bool) -> None:
    numbering, names, read = table.numbering, table.names, partial(read_array, file, mapped=mapped)
    numbering.count, names.count = saved.keys.shape[0], saved.texts.shape[0]
    numbering.keys, numbering.slots = read(saved.keys), read(saved.slots)[: saved.slots.shape[0]]
    names.texts, names.until_us = read(saved.texts), read(saved.until_us)
    _load_lane(file, saved.deletes, table.deletes.lane, mapped)
    for name, lane in saved.features.items():
        _load_lane(file, lane, table.features[name].lane, mapped)


def _save_edges(file: BinaryIO, edges: Edges) -> _Edges:
    lanes = [_save_lane(file, lane) for lane in edges.lanes]
    return _Edges(edges.kind.name, edges.sides, edges.id_words, edges.newest_us, lanes)


def _save_lane(file: BinaryIO, lane: Lane) -> _Lane:
    """Without its holes and spare room, a part at a time."""
    counts, spans = lane.counts, lane.spans[: lane.vertex_count].copy()
    bounds = bounds_of(counts)
    spans[:, START], spans[:, END], spans[:, LIMIT] = bounds[:-1], bounds[1:], bounds[1:]

    def write(column: np.ndarray) -> Placed:
        parts = parts_of(counts, _PART_BYTES // max(8, column[:1].nbytes))
        rows = (lane.rows_of(np.arange(part.start, part.stop)) for part in parts)
        return write_array(file, column, (column.take(each, axis=0) for each in rows))

    indexes = [(name, write(index.column)) for name, index in lane.indexes.items() if name.kind != "gaps"]
    gaps = [(name, write(index.column)) for name, index in lane.indexes.items() if name.kind == "gaps"]
    return _Lane(write_array(file, spans, [spans]), list(map(write, lane.rows)), indexes, gaps)


def _load_lane(file: BinaryIO, saved: _Lane, lane: Lane, mapped: bool) -> None:
    lane.spans, lane.vertex_count = read_array(file, saved.spans, mapped), saved.spans.shape[0]
    lane.rows = Rows(*(read_array(file, placed, mapped) for placed in saved.rows))
    lane.count = lane.end = saved.rows[0].shape[0]
    lane.is_mapped = mapped
