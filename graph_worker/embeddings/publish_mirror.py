"""Makes one graph shard's keys on a model's topic equal its outputs, whoever else has written to them.

Nothing fences a publisher. This one reads whatever others have left, before its time or during it, and writes over
what differs. That one rule covers restarts, new models, new numbers of shards, and old publishers that wake up.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import compress, islice, repeat
from operator import ne

import numpy as np
from xxhash import xxh3_64_intdigest as digest_of

from graph_worker.embeddings.publish_records import (
    check_formats,
    ids_in,
    record_keys,
    record_values,
    topic_of,
)
from helios.embeddings.latest import Latest
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.log.interface import CompactingLog
from helios.schema.model import Schema
from helios.tables.entries import keys_of
from helios.wire.catalog import ModelVersion

# A page is encoded in calls that hold the GIL, so it is small enough not to hold up the engine.
_PAGE_ROWS, _PAGE_NUMBERS = 4096, 1 << 17


def partitions_of(shard: int, shards: int, partitions: int) -> tuple[list[int], list[int]]:
    """Those that hold only this shard's keys, and those that hold other shards' too.

    Shards and partitions are ranges of one hash, so a shard has at most two of the second kind.
    """
    low, high = -(-(shard << 32) // shards), -(-((shard + 1) << 32) // shards) - 1
    first, last = low * partitions >> 32, high * partitions >> 32
    neighbours = {(low - 1) * partitions >> 32, (high + 1) * partitions >> 32}
    touched = range(first, last + 1)
    return [each for each in touched if each not in neighbours], [
        each for each in touched if each in neighbours
    ]


class Mirror:
    """For one thread. After an error, close it: the next one starts from what the topic then has."""

    def __init__(
        self,
        log: CompactingLog,
        schema: Schema,
        version: ModelVersion,
        outputs: Mapping[str, Latest],
        shard: int,
        shards: int,
        count: Callable[[int], object],
    ) -> None:
        """`count` is told of each number of records written."""
        self.outputs = dict(outputs)
        self._schema, self._version, self._shard, self._shards = schema, version, shard, shards
        self._count = count
        self._cursors = {vertex: latest.cursor(from_start=True) for vertex, latest in outputs.items()}
        self._page_rows = max(
            1, min(_PAGE_ROWS, _PAGE_NUMBERS // max(each.width for each in outputs.values()))
        )
        self._foreign: dict[bytes, int] = {}
        """The digest of each key's last record, where that is another's and has not been compared yet."""
        own, shared = partitions_of(shard, shards, schema.partitions)
        self._topic = log.compacted(topic_of(version.name), schema.partitions, own, shared)

    @property
    def has_changes(self) -> bool:
        return any(self.outputs[vertex].has_changes(cursor) for vertex, cursor in self._cursors.items())

    def one_pass(self) -> Iterator[None]:
        """Pauses after each page. At its end, the topic shows all that the outputs did at its start."""
        yield from self._notice({})
        for vertex, cursor in self._cursors.items():
            while cursor.at or self.outputs[vertex].has_changes(cursor):
                changes = self.outputs[vertex].changes(cursor, self._page_rows)
                yield from self._write(vertex, changes.ids, changes.values, changes.present)
                if not cursor.at:
                    break
        while self._foreign:
            waiting = iter(list(self._foreign))
            while page := list(islice(waiting, self._page_rows)):
                yield from self._repair(page)

    def close(self) -> None:
        self._topic.close()

    def _repair(self, keys: list[bytes]) -> Iterator[None]:
        for vertex, ids in ids_in(self._schema, keys).items():
            if (latest := self.outputs.get(vertex)) is not None:
                values, present = latest.get(keys_of(ids))
                # A cursor passes such a vertex by, so it would not tell of its leaving either.
                present &= ~np.isin(keys_of(ids), latest.unnamed_keys)
                yield from self._write(vertex, ids, values, present)
            else:  # a type that only an earlier model had outputs for
                yield from self._write(vertex, ids, np.zeros((len(ids), 0)), np.zeros(len(ids), bool))

    def _write(self, vertex: str, ids: np.ndarray, values: np.ndarray, present: np.ndarray) -> Iterator[None]:
        keys = record_keys(vertex, ids)
        records = record_values(self._version.digest, vertex, ids, values, present)
        partitions = places_of(keys_of(ids), SHARD_STREAM, self._schema.partitions).tolist()
        if self._foreign:
            differs = list(map(ne, map(self._foreign.pop, keys, repeat(None)), map(digest_of, records)))
            keys, records, partitions = (
                list(compress(each, differs)) for each in (keys, records, partitions)
            )
        if keys:
            self._topic.write(keys, records, partitions)
            self._count(len(keys))
            yield from self._notice(dict(zip(keys, records, strict=True)))
        yield

    def _notice(self, written: dict[bytes, bytes]) -> Iterator[None]:
        """Reads to the topic's end, which is past the records just `written`."""
        for page in self._topic.unread():
            for key in (ours := [key for key in page.keys() & written.keys() if page[key] == written[key]]):
                self._foreign.pop(key, None)
            others = page.keys() - ours
            for vertex, ids in ids_in(self._schema, others).items():
                is_held = places_of(keys_of(ids), SHARD_STREAM, self._shards) == self._shard
                keys = record_keys(vertex, ids[is_held])
                records = list(map(page.__getitem__, keys))
                check_formats(f"{self._schema.name}.{topic_of(self._version.name)}", records)
                self._foreign.update(zip(keys, map(digest_of, records), strict=True))
            yield
