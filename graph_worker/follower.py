"""Keeps a store of what the catalog's walks and PageRank queries need, in step with `history`."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from graph_worker.snapshots import Snapshots
from graph_worker.view import View
from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader, newest_catalog
from helios.cluster.graph_sets import Standing
from helios.cluster.history import history_ends
from helios.errors import Conflict, Unavailable
from helios.log.interface import Log
from helios.query.model import Plan
from helios.store.holding import Holding
from helios.store.store import Store
from helios.updates.batches import BEFORE_ALL_US
from helios.wire.catalog import Catalog, Generation

_POLL_BYTES = 4 << 20
_BUILDING_POLL_BYTES = 16 << 20  # more, so that a new view gains on the one that answers
_BUILDING_WAIT_S = 0.01
_FORGET_EVERY_US = 5_000_000
_logger = logging.getLogger("helios.graph")


class _Answering(NamedTuple):
    view: View | None = None
    generations: frozenset[int] = frozenset()
    ready: bool = False


class Follower:
    """`turn`, `finish` and `close` are for one thread. Any other may use the rest."""

    def __init__(
        self,
        log: Log,
        catalog: Catalog,
        folder: Path,
        shard: int = 0,
        shards: int = 1,
        *,
        now_us: Callable[[], int],
        snapshot_s: float = 60.0,
        can_run: Callable[[Plan], bool] = lambda plan: True,
    ) -> None:
        """A query is put off until `can_run` says that its kernels are there."""
        self.catalog, self.shard, self.shards = catalog, shard, shards
        self.snapshots = Snapshots(folder, now_us, snapshot_s)
        self.builds = 0
        """How often it has begun to read history from its start."""
        self.edge_count, self.store_bytes = 0, 0
        """As of the last turn, since a store cannot be measured while it is written."""
        self._log, self._now_us, self._can_run = log, now_us, can_run
        self._catalog_reader = log.reader()
        self._view: View | None = None
        self._next_view: View | None = None
        """It is built beside the first when the queries need other edges, and then takes its place."""
        self._answering, self._lock = _Answering(), threading.Lock()
        self._floors: list[int] = []
        """How far a view must get before it first answers."""
        self._has_started = False
        self._clock_us = self._forgettable_us = BEFORE_ALL_US
        self._forgot_at_us = now_us()

    @property
    def ready(self) -> bool:
        """Whether it can answer every query that is active."""
        return self._answering.ready

    @property
    def generations(self) -> list[int]:
        return sorted(self._answering.generations)

    @property
    def positions(self) -> list[int]:
        """For each partition of `history`, unless it holds nothing."""
        view = self._view
        return view.positions if view else []

    @property
    def stores(self) -> list[Store]:
        """The one that answers comes first."""
        return [view.store for view in (self._view, self._next_view) if view]

    @property
    def problems(self) -> list[str]:
        stalls = {view.stalled for view in (self._view, self._next_view) if view and view.stalled}
        stopped = [f"it has stopped rather than give partial walks and PageRank: {why}" for why in stalls]
        return stopped + ([problem] if (problem := self.snapshots.problem) else [])

    def holding_for(self, generation_id: int) -> Store:
        view, generations, _ = self._answering
        if view is None or generation_id not in generations:
            reasons = self.problems or [
                "it has not caught up with the graph's history, or the query has changed"
            ]
            raise Unavailable(
                f"the worker of graph shard {self.shard} cannot answer this query: {reasons[0]}"
            )
        return view.store

    def clock_us(self) -> int:
        """The time by which edges have expired. It never goes back."""
        with self._lock:
            view = self._answering.view
            if self.catalog.schema.clock == "wall":
                self._clock_us = max(self._clock_us, self._now_us())
            elif view:
                self._clock_us = max(self._clock_us, view.store.newest_us)
            return self._clock_us

    def reach(self, history: list[int]) -> Standing:
        """If it is not answering, it will get to these offsets before it starts to."""
        with self._lock:
            view, generations, ready = self._answering
            self._raise_floors(history)
            behind = view is not None and not view.has_reached(history)
            return Standing(self.shard, self.shards, ready, sorted(generations), behind)

    def turn(self, wait_s: float) -> None:
        try:
            self._turn(wait_s)
        except Conflict as error:
            _logger.warning("%s. History is read again from its start", error)
            self._drop_views()
            self.snapshots.delete()
            with self._lock:
                self._answering, self._floors, self._has_started = _Answering(), [], False
                self._clock_us = self._forgettable_us = BEFORE_ALL_US

    def finish(self) -> None:
        """Saves a snapshot, so that the next start has nothing to read again."""
        if self._view and self._view.unsaved_bytes:
            self.snapshots.save(self._view, self.catalog, self.clock_us())

    def close(self) -> None:
        self._drop_views()
        self._catalog_reader.close()

    def _turn(self, wait_s: float) -> None:
        if not self._has_started:
            self._start()
        if self._next_view:
            wait_s = min(wait_s, _BUILDING_WAIT_S)
        is_idle = self._view is None or self._view.is_waiting
        for fetched in self._catalog_reader.poll(_POLL_BYTES, wait_s if is_idle else 0).values():
            self.catalog = newest_catalog(self.catalog, fetched) or self.catalog
        catalog = self.catalog
        needed = [each for each in catalog.traversals if self._can_run(each.plan)]
        if needed:
            self._match_views([each.plan for each in needed])
            self._read(needed, 0 if is_idle else wait_s)
        else:
            self._drop_views()
            self.snapshots.delete()
        self.edge_count = sum(store.edge_count for store in self.stores[:1])
        self.store_bytes = sum(store.nbytes for store in self.stores)
        self._publish(needed)
        if view := self._answering.view:
            self._forget(view)
            if self.snapshots.is_due(view):
                self.snapshots.save(view, catalog, self.clock_us())

    def _start(self) -> None:
        start = self._log.starts([topics.CATALOG])[topics.CATALOG]
        self._catalog_reader.seek(topics.CATALOG, start)
        with closing(CatalogReader(self._log)) as catalogs:
            self.catalog = catalogs.latest() or self.catalog
        ends = self._note_ends()
        if loaded := self.snapshots.load(self._log, self.catalog, ends, self.shard, self.shards):
            self._view, self._clock_us = loaded[0], max(self._clock_us, loaded[1])
        self._has_started = True

    def _match_views(self, plans: list[Plan]) -> None:
        wanted = Holding.of(plans, self.shard, self.shards)
        if self._view is None or not any(map(self._view.holds, plans)):
            self._note_ends()
            self._drop_views()
            self._view = self._new_view(wanted)
        elif self._view.holding == wanted and not self._view.has_spare_indexes(plans):
            self._drop_next_view()
        elif self._next_view is None or not self._next_view.holding.covers(wanted):
            self._drop_next_view()
            self._next_view = self._new_view(wanted)

    def _read(self, needed: list[Generation], wait_s: float) -> None:
        assert self._view is not None
        is_answering = self._view is self._answering.view
        if (new := self._next_view) and (is_answering or self._view.stalled):
            new.adopt(self.catalog)
            new.read(_BUILDING_POLL_BYTES, wait_s)
            wait_s = wait_s if new.is_waiting else 0
            if new.has_reached(self._view.positions) and not new.stalled:
                old, self._view, self._next_view = self._view, new, None
                self._publish(needed, takes_over=is_answering)
                old.close()
        self._view.adopt(self.catalog)
        self._view.read(_POLL_BYTES if is_answering else _BUILDING_POLL_BYTES, wait_s)

    def _publish(self, needed: list[Generation], takes_over: bool = False) -> None:
        view = self._view
        held = [each for each in needed if view and view.holds(each.plan)]

        def may_answer() -> bool:
            goes_on = takes_over or view is self._answering.view
            return view is not None and not view.stalled and (goes_on or view.has_reached(self._floors))

        if is_prepared := view is not None and may_answer():
            view.prepare(each.plan for each in held)
        with self._lock:  # a barrier may have raised the floors meanwhile
            answers = is_prepared and may_answer()
            ids = frozenset(each.id for each in held if answers)
            ready = all(each.id in ids for each in self.catalog.traversals if each.active)
            self._answering = _Answering(view if answers else None, ids, ready)

    def _forget(self, view: View) -> None:
        """It keeps behind the clock, since requests under way and other shards may be at an earlier one."""
        if self.catalog.schema.expires and self._now_us() - self._forgot_at_us >= _FORGET_EVERY_US:
            view.store.forget(self._forgettable_us)
            self._forgettable_us, self._forgot_at_us = self.clock_us(), self._now_us()

    def _new_view(self, holding: Holding) -> View:
        self.builds += 1
        return View(self._log, Store(self.catalog.schema, holding), self._now_us)

    def _note_ends(self) -> list[int]:
        ends = history_ends(self._log, self.catalog)
        with self._lock:
            self._raise_floors(ends)
        return ends

    def _raise_floors(self, offsets: list[int]) -> None:
        self._floors = [max(pair) for pair in zip_longest(self._floors, offsets, fillvalue=0)]

    def _drop_views(self) -> None:
        self._drop_next_view()
        if self._view:
            self._view.close()
        self._view = None

    def _drop_next_view(self) -> None:
        if self._next_view:
            self._next_view.close()
        self._next_view = None
