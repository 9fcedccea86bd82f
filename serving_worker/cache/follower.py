"""Keeps a shard's cache and catalog in step with the log."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from helios import limits
from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader, newest_catalog
from helios.errors import Conflict, CorruptData, Unavailable
from helios.kernels.cache import rows_are_sound
from helios.log.interface import Address, Fetched, Log, Trimmed
from helios.log.sqlite.damage import Lost
from helios.tables.rows import Rows
from helios.wire.catalog import Catalog, Generation
from helios.wire.envelope import encode
from helios.wire.messages import Resend, Resent, RowRun, decode_samples
from serving_worker.cache.compiled_query import CompiledQuery
from serving_worker.cache.disk import Bookmark, DamagedCache, Disk, DiskFailure
from serving_worker.cache.shard_cache import Cache
from serving_worker.shared.memory import SharedMemory

_POLL_BYTES = 4 << 20
_WRITE_BEHIND_S = 10.0
_FLUSH_EVERY_S = 0.25  # so that rows come due in batches
_FLUSH_PAUSE_S = 0.005  # rows come due in bursts, and writing them without a pause starves requests
_RESEND_SILENCE_S = 60.0
_logger = logging.getLogger("helios.serving")


@dataclass
class Feed:
    """This shard's partition of the `samples` topic for one number of shards."""

    address: Address
    position: int
    target: int
    """How far it must get before the worker first answers."""
    replay_end: int = 0
    """Before this, the cache may be ahead of a record."""
    request: str = ""
    awaited: set[int] = field(default_factory=set)
    """The partitions that have not finished sending the shard again."""
    heard_s: float = 0.0
    lacks_below: int = 0
    """Generations below this were left out of the resend."""

    def has_reached(self, offset: int) -> bool:
        return not self.awaited and self.position >= offset


class OutOfStep(Exception):
    """The cache has missed a record, or belongs to another copy of the log."""


def checked_rows(words: np.ndarray, generation: Generation, with_patches: bool = False) -> Rows:
    if words.dtype == np.int64 and words.ndim == 1 and _fit(rows := Rows.of(words), generation, with_patches):
        return rows
    raise CorruptData("a run of rows does not fit its query")


def _fit(rows: Rows, generation: Generation, with_patches: bool) -> bool:
    plan = generation.plan
    tables = len(plan.reservoirs) + len(plan.vertex_tables)
    return rows_are_sound(*rows, len(plan.reservoirs), tables, limits.MAX_ID_BYTES // 8, with_patches)


class Follower:
    """`turn` is for one thread. Others may read its public attributes, which it replaces whole."""

    def __init__(
        self,
        log: Log,
        catalog: Catalog,
        shard: int,
        disk: Disk,
        budget_bytes: int,
        *,
        now_s: Callable[[], float],
        new_request_id: Callable[[], str],
        memory: SharedMemory | None = None,
    ) -> None:
        self.shard, self.catalog = shard, catalog
        self.cache = Cache(disk, budget_bytes, self._check_stored, memory or SharedMemory())
        self.queries: dict[str, CompiledQuery] = {}
        self.feeds: dict[int, Feed] = {}
        self.generations: dict[int, CompiledQuery] = {}
        self.whole: frozenset[int] = frozenset()
        """The generations that it may answer from, once it has caught up."""
        self.caught_up = False
        self.disk_problem: str | None = None
        self.saved: dict[int, int] = {}
        self.on_applied: Callable[[int], None] = lambda born_ms: None
        self._log, self._disk, self._now_s, self._new_request_id = log, disk, now_s, new_request_id
        self._reader, self._catalogs = log.reader(), CatalogReader(log)
        self._reader.seek(topics.CATALOG, log.starts([topics.CATALOG])[topics.CATALOG])
        self._followed: Catalog | None = None
        self._floors: dict[int, int] = {}
        self._catalog_floor, self._distrusts_log = 0, False
        self._readiness = threading.Lock()
        self._loaded, self._must_wipe, self._disk_retry_s = False, False, 0.0

    def reach(self, catalog_version: int, ends: dict[int, int]) -> tuple[bool, bool]:
        """Whether it is answering, and whether it has got this far. If it is not answering, it first will."""
        with self._readiness:
            if not self.caught_up:
                self._catalog_floor = max(self._catalog_floor, catalog_version)
                self._floors |= {
                    shards: max(end, self._floors.get(shards, 0)) for shards, end in ends.items()
                }
            return self.caught_up, self._has_reached(catalog_version, ends)

    def turn(self, wait_s: float) -> None:
        try:
            self._turn(wait_s)
        except DamagedCache as error:
            _logger.error("%s. It is being deleted, and the samplers will send this shard again", error)
            self.caught_up = False
            self.cache.announce()
            self._disk.destroy()
            self._start_over()
        except (Trimmed, Conflict, OutOfStep) as error:
            _logger.warning("%s. The samplers will send this shard again", error)
            self._distrusts_log |= isinstance(error, Lost | OutOfStep)  # a replay would meet the same gap
            self._start_over()

    def finish(self) -> None:
        """Writes everything out, so that the next start has nothing to replay."""
        with suppress(DiskFailure, DamagedCache):
            self._disk.raise_any_damage()
            while self.cache.flush(float("inf")):
                pass
            if self._followed:
                self._save_positions()

    def close(self) -> None:
        self._reader.close()
        self._catalogs.close()

    def _turn(self, wait_s: float) -> None:
        self._disk.raise_any_damage()
        if not self._loaded:
            self._load()
        self._follow_catalog()
        inputs = self._reader.poll(
            _POLL_BYTES, min(wait_s, _FLUSH_PAUSE_S) if self._write_behind() else wait_s
        )
        if fetched := inputs.get(topics.CATALOG):
            self.catalog = newest_catalog(self.catalog, fetched) or self.catalog
        try:
            for feed in self.feeds.values():
                if fetched := inputs.get(feed.address):
                    self._apply(feed, fetched)
        except Unavailable:
            for feed in self.feeds.values():  # what was fetched must come again, and part of it is a replay
                self._reader.seek(feed.address, feed.position)
                if fetched := inputs.get(feed.address):
                    feed.replay_end = max(feed.replay_end, fetched.position)
            raise
        self._follow_catalog()
        self._note_what_is_whole()
        self._ask_for_resends()
        with self._readiness:
            targets = {
                shards: max(feed.target, self._floors.get(shards, 0)) for shards, feed in self.feeds.items()
            }
            self.caught_up = self.caught_up or self._has_reached(self._catalog_floor, targets)
        self._distrusts_log &= not self.caught_up
        self.cache.announce()

    def _load(self) -> None:
        bookmark = None if self._must_wipe else self._disk.bookmark()
        self.catalog = self._catalogs.latest() or self.catalog
        if bookmark and (bookmark.graph_id, bookmark.shard) == (self.catalog.graph_id, self.shard):
            self.saved = bookmark.positions
            self.cache.load(self.catalog.is_retired)
        else:
            self.cache.wipe()
        self._loaded, self._must_wipe = True, False

    def _check_stored(self, id: int, rows: Rows) -> None:
        catalog = self.catalog
        if catalog.is_retired(id):
            raise Unavailable("the query has just been replaced")
        if not (generation := catalog.generation(id)) or not _fit(rows, generation, with_patches=False):
            raise CorruptData(f"its rows of generation {id} fit no query")

    def _write_behind(self) -> bool:
        """Says whether there is more to write. While the disk refuses, the cache goes on in memory."""
        if self._now_s() < self._disk_retry_s:
            return False
        try:
            due_s = self._now_s() // _FLUSH_EVERY_S * _FLUSH_EVERY_S - _WRITE_BEHIND_S
            flushed = self.cache.flush(due_s)
            self._save_positions()
        except DiskFailure as error:
            if not self.disk_problem:
                _logger.error("%s", error)
            self.disk_problem, self._disk_retry_s = str(error), self._now_s() + 1
            return False
        self.disk_problem = None
        return flushed

    def _has_reached(self, catalog_version: int, ends: dict[int, int]) -> bool:
        followed, feeds = self._followed, self.feeds
        if followed is None or followed.version < catalog_version:
            return False
        return all(feeds[shards].has_reached(end) for shards, end in ends.items() if shards in feeds)

    def _follow_catalog(self) -> None:
        catalog = self.catalog
        if catalog is self._followed:
            return
        for shards in sorted(catalog.layouts - self.feeds.keys()):
            if self.shard < shards:
                self.feeds = {**self.feeds, shards: self._open_feed(shards)}
        for shards in self.feeds.keys() - catalog.layouts:
            self._reader.drop(self.feeds[shards].address)
        self.feeds = {shards: feed for shards, feed in self.feeds.items() if shards in catalog.layouts}
        self.generations = {
            each.id: CompiledQuery(catalog.schema, each, self.shard) for each in catalog.generations
        }
        self.queries = {name: self.generations[generation.id] for name, generation in catalog.active.items()}
        self._note_what_is_whole()
        try:
            self.cache.drop(catalog.is_retired)
        except DiskFailure:  # the next start deletes them from the disk
            self.cache.forget(catalog.is_retired)
        self.cache.announce()  # a barrier that sees `_followed` counts on the readers having this catalog too
        self._followed = catalog

    def _note_what_is_whole(self) -> None:
        """A switch does not wait for a worker that is silent, so the catalog can be ahead of the rows."""
        self.whole = frozenset(
            each.id
            for each in (query.generation for query in self.queries.values())
            if not each.plan.traversal  # which has no rows
            and (feed := self.feeds.get(each.shards))
            and each.id >= feed.lacks_below
            and feed.has_reached(each.whole_offset(self.shard))
        )
        self.cache.hold(self.whole)

    def _open_feed(self, shards: int) -> Feed:
        address = topics.samples(shards, self.shard)
        end, position = self._log.ends([address])[address], self.saved.get(shards)
        if position is None:
            # Rows from a resend that was cut short may have been evicted since.
            self.cache.drop(
                lambda id: (generation := self.catalog.generation(id)) is None or generation.shards == shards
            )
        if position is None and (self._distrusts_log or self._log.starts([address])[address] > 0):
            awaited = set(range(self.catalog.schema.partitions))
            feed = Feed(address, end, end, 0, self._new_request_id(), awaited, heard_s=float("-inf"))
        else:
            feed = Feed(address, position or 0, end, replay_end=0 if position is None else end)
        self._reader.seek(address, feed.position)
        return feed

    def _start_over(self) -> None:
        self.caught_up, self._followed = False, None
        self.cache.announce()
        for feed in self.feeds.values():
            self._reader.drop(feed.address)
        self.feeds, self.saved = {}, {}
        self._loaded, self._must_wipe = False, True  # each turn tries again until the disk allows it
        self._load()

    def _ask_for_resends(self) -> None:
        for shards, feed in self.feeds.items():
            if feed.awaited and self._now_s() - feed.heard_s > _RESEND_SILENCE_S:
                request = encode([Resend(feed.request, shards, self.shard)])
                self._log.append(
                    [(Address(topics.WANTS, partition), request) for partition in sorted(feed.awaited)]
                )
                feed.heard_s = self._now_s()

    def _apply(self, feed: Feed, fetched: Fetched) -> None:
        for offset, value in zip(fetched.offsets, fetched.values, strict=True):
            try:
                for section in decode_samples(value):
                    if isinstance(section, RowRun):
                        self._apply_rows(feed, section, offset)
                    elif isinstance(section, Resent) and section.request == feed.request:
                        feed.heard_s, feed.lacks_below = (
                            self._now_s(),
                            max(feed.lacks_below, section.lost_below),
                        )
                        if section.is_last:
                            feed.awaited = feed.awaited - {section.partition}
            except CorruptData as error:
                topic, shard = feed.address
                raise OutOfStep(f"offset {offset} of {topic}[{shard}] cannot be used: {error}") from error
        feed.position = fetched.position

    def _apply_rows(self, feed: Feed, run: RowRun, offset: int) -> None:
        if run.generation >= self.catalog.next_generation:  # its catalog was committed before it
            self.catalog = self._catalogs.latest() or self.catalog
        if generation := self.catalog.generation(run.generation):
            rows = checked_rows(run.words, generation, with_patches=True)
            misfits = self.cache.apply(generation.id, rows, generation.shards, offset, self._now_s())
            # In a replay the cache may be ahead of a patch, and in a resend behind it.
            if misfits and offset >= feed.replay_end and not feed.awaited:
                raise OutOfStep(
                    f"{misfits} cached rows are not what offset {offset} of {feed.address.topic} changes"
                )
            self.on_applied(run.born_ms)

    def _save_positions(self) -> None:
        positions = {}
        for shards, feed in self.feeds.items():
            unwritten = self.cache.oldest_unwritten(shards)
            lacking = any(each.id < feed.lacks_below for each in self.catalog.generations)
            if not feed.awaited and not lacking:  # or else a replay would take the cache for whole
                positions[shards] = feed.position if unwritten is None else unwritten
        if positions != self.saved:
            self._disk.save_bookmark(Bookmark(self.catalog.graph_id, self.shard, positions))
            self.saved = positions
