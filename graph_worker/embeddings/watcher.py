"""What one watcher has yet to be told of this graph shard's outputs. It does no I/O, and works a page at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from graph_worker.embeddings.key_set import KeySet
from helios.embeddings.latest import Changes, Cursor, Latest
from helios.outputs import Embeddings, are_above, rows_at

_PAGE_VALUES, _PAGE_ROWS = 32_768, 2_048  # a few milliseconds as JSON

Pages = Iterator[Embeddings | None]
"""None follows work that found nothing to tell, so that the caller can let others run."""


class Watcher:
    """It keeps only its place in each table, and the keys that are above its threshold."""

    def __init__(self, outputs: Mapping[str, Latest], above: float | None, from_start: bool) -> None:
        self._above, self._keys_above = above, defaultdict[str, KeySet](KeySet)
        self._needs_survey = above is not None and not from_start
        self._places = _places_in(outputs, from_start or self._needs_survey)

    def survey(self) -> Iterator[None]:
        """Learns what is above already, so that its fall is told. The watch begins when this has ended."""
        for vertex, (table, cursor) in self._places.items() if self._needs_survey else ():
            for changes in _rest_of_pass(table, cursor):
                self._told(vertex, changes)
                yield None

    def pages(self, outputs: Mapping[str, Latest]) -> Pages:
        """At most a pass through each table, so that a busy type holds up no other. `outputs` may be a new model's."""
        if outputs.keys() != self._places.keys() or any(
            outputs[vertex] is not table for vertex, (table, _) in self._places.items()
        ):
            old, self._places = self._places, _places_in(outputs, from_start=True)
            for vertex, (table, cursor) in old.items():
                yield from self._gone(vertex, table, cursor, outputs.get(vertex))
            del old
        for vertex, (table, cursor) in self._places.items():
            if table.has_changes(cursor):
                yield from (self._told(vertex, changes) for changes in _rest_of_pass(table, cursor))

    def _told(self, vertex: str, changes: Changes) -> Embeddings | None:
        rows = Embeddings(vertex, changes.ids, changes.values, changes.present)
        if self._above is not None:
            is_above = are_above(rows.values, rows.present, self._above)
            rows = rows_at(rows, is_above | self._keys_above[vertex].exchange(changes.keys, is_above))
        return rows if len(rows.id) else None

    def _gone(self, vertex: str, old: Latest, cursor: Cursor, new: Latest | None) -> Pages:
        """The old model's vertices that the new one lacks, with those whose removal has not been told yet."""
        width = (old if new is None else new).width
        for place in (old.cursor(from_start=True), cursor):
            for changes in _rest_of_pass(old, place, width):
                is_gone = np.ones(len(changes.keys), bool) if new is None else ~new.get(changes.keys)[1]
                is_gone &= changes.present | (place is cursor)
                keys, ids = changes.keys[is_gone], changes.ids[is_gone]
                absent = Embeddings(vertex, ids, np.zeros((len(ids), width), np.float32), ~is_gone[is_gone])
                if self._above is not None:
                    absent = rows_at(absent, self._keys_above[vertex].exchange(keys, absent.present))
                yield absent if len(absent.id) else None


def _places_in(outputs: Mapping[str, Latest], from_start: bool) -> dict[str, tuple[Latest, Cursor]]:
    return {vertex: (table, table.cursor(from_start=from_start)) for vertex, table in outputs.items()}


def _rest_of_pass(table: Latest, cursor: Cursor, width: int = 1) -> Iterator[Changes]:
    most_rows = max(1, min(_PAGE_ROWS, _PAGE_VALUES // max(width, table.width)))
    while True:
        yield table.changes(cursor, most_rows)
        if cursor.at == 0:
            return
