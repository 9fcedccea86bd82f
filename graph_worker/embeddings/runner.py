"""Keeps one version of one model fresh on one graph shard, with a view of `history` that is its own."""

import logging
import threading
from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import xxhash

from graph_worker.embeddings import exchange
from graph_worker.embeddings.marks import Mark, least, marks_of
from graph_worker.snapshots import Snapshots
from graph_worker.view import View
from helios.cluster.history import history_ends
from helios.embeddings.engine import Engine, holding_for
from helios.embeddings.latest import Latest
from helios.errors import Conflict, Unavailable
from helios.log.interface import Log
from helios.models.whole_graph import WholeGraphModel
from helios.store.store import Store
from helios.updates.batches import BEFORE_ALL_US
from helios.wire.catalog import Catalog, ModelVersion

_WINDOW_BYTES = 16 << 20  # of `history`, which is as far as a window grows under a backlog
_logger = logging.getLogger("helios.embeddings")


class _Shown(NamedTuple):
    """What other threads see. It is replaced whole."""

    engine: Engine | None = None
    marks: dict[str, Mark] = {}  # noqa: RUF012
    """Of the messages that other shards may have."""
    mark: Mark = Mark()
    ready: bool = False
    is_awaited: bool = False
    """Whether barriers wait for it. They do before it is ready, or each would put that off again."""


def _no_other_shard(shard: int, question: bytes) -> bytes:
    raise Unavailable("there is no way to ask it")


class Runner:
    """`turn`, `finish` and `close` are for one thread. Any other may use the rest."""

    def __init__(
        self,
        log: Log,
        catalog: Catalog,
        version: ModelVersion,
        model: WholeGraphModel,
        folder: Path,
        shard: int = 0,
        shards: int = 1,
        *,
        now_us: Callable[[], int],
        snapshot_s: float = 60.0,
        ask: exchange.Ask = _no_other_shard,
    ) -> None:
        """`folder` is shared by a worker's models."""
        model.program.check_fit(catalog.schema)
        self.version, self.program = version, model.program
        self.counts, self.nbytes = {"updates": 0, "rows": 0, "windows": 0}, 0
        self._log, self._catalog, self._model, self._now_us, self._ask = log, catalog, model, now_us, ask
        self._holding = holding = holding_for(model.program, shard, shards)
        # A snapshot has only the store, so any model that needs the same one can start from it.
        kind = xxhash.xxh3_64_hexdigest(repr([sorted(holding.lanes), sorted(holding.named)]).encode())
        self._snapshots = Snapshots(folder / f"{kind}-{version.id}", now_us, snapshot_s)
        self._snapshots.borrow(folder.glob(f"{kind}-*"))
        self._view: View | None = None
        self._engine: Engine | None = None
        self._others: list[exchange.OtherShard] = []
        self._replies = exchange.Replies(now_us)
        self._shown, self._lock = _Shown(), threading.Lock()
        self._ends_at_start: list[int] = []
        self._floor = Mark()
        """How far its outputs must get before it first answers."""
        self._clock_us = BEFORE_ALL_US

    @property
    def ready(self) -> bool:
        return self._shown.ready

    @property
    def mark(self) -> Mark:
        return self._shown.mark

    @property
    def outputs(self) -> dict[str, Latest]:
        """By vertex type. They are new tables if the log turns out to have been replaced."""
        engine = self._shown.engine
        return engine.outputs if engine else {}

    @property
    def lag_s(self) -> float:
        return max(0.0, (self._now_us() - self.mark.fresh_us) / 1e6) if self.ready else 0.0

    @property
    def has_more(self) -> bool:
        """Whether the next turn should not wait for its window."""
        is_reading = self._view is not None and not self._view.is_waiting and self._engine is None
        return is_reading or any(other.has_more for other in self._others)

    @property
    def problems(self) -> list[str]:
        view, not_finite = self._view, sum(table.not_finite_count for table in self.outputs.values())
        cause = (self._engine and self._engine.last_failure) or "are some features too large?"
        problems = [
            view and view.stalled and f"it has stopped rather than give partial outputs: {view.stalled}",
            not_finite and f"the outputs of {not_finite:,} vertices are not finite: {cause}",
            self._snapshots.problem,
            *(other.problem for other in self._others if self.ready),
        ]
        return [problem for problem in problems if isinstance(problem, str)]

    def is_behind(self, history: Sequence[int], clock_us: int | None = None) -> bool:
        """If it is still starting, it says no, and will get to these offsets before it first answers."""
        with self._lock:
            if self._shown.is_awaited:
                return not self._shown.mark.covers(history, clock_us)
            self._raise_floor(history, clock_us)
            return False

    def reply(self, question: bytes) -> bytes:
        engine, marks, *_ = self._shown
        if engine is None:
            raise Unavailable("it has not caught up with the graph's history")
        return self._replies.to(question, engine.sent, marks)

    def turn(self, catalog: Catalog, wait_s: float) -> None:
        """One window, which has all that has come since the last."""
        self._catalog = catalog
        view = self._view or self._start()
        try:
            view.adopt(catalog)
            view.read(_WINDOW_BYTES, wait_s)
        except Conflict as error:
            _logger.warning("%s. History is read again from its start", error)
            self._start_over()
            return
        if view.stalled:
            with self._lock:
                self._shown = _Shown()
        elif self._engine or view.has_reached(self._ends_at_start):
            self._run_window(view, self._engine or self._start_engine(view))
            if self._snapshots.is_due(view):
                self._snapshots.save(view, catalog, self._clock_us)

    def finish(self) -> None:
        """Saves a snapshot, so that the next start has nothing to read again."""
        if self._view and self._engine and self._view.unsaved_bytes:
            self._snapshots.save(self._view, self._catalog, self._clock_us)

    def close(self) -> None:
        if self._view:
            self._view.close()

    def _start(self) -> View:
        log, catalog, holding = self._log, self._catalog, self._holding
        self._ends_at_start = ends = history_ends(log, catalog)
        with self._lock:
            self._raise_floor(ends)
        if loaded := self._snapshots.load(log, catalog, ends, holding.shard, holding.shards):
            self._view, self._clock_us = loaded
        else:
            self._view = View(log, Store(catalog.schema, holding), self._now_us)
        return self._view

    def _start_engine(self, view: View) -> Engine:
        self._engine = Engine(view.store, self.program, self._model.run)
        widths = {name: table.width for name, table in self._engine.sent.items()}
        others = set(range(self._holding.shards)) - {self._holding.shard} if widths else ()
        self._others = [exchange.OtherShard(shard, widths, self._ask) for shard in sorted(others)]
        return self._engine

    def _start_over(self) -> None:
        self.close()
        self._snapshots.delete()
        self._view, self._engine, self._others, self._clock_us = None, None, [], BEFORE_ALL_US
        with self._lock:
            self._shown, self._floor = _Shown(), Mark()

    def _run_window(self, view: View, engine: Engine) -> None:
        received = [page for other in self._others for page in other.pull(is_urgent=not self.ready)]
        is_wall = self._catalog.schema.clock == "wall"
        self._clock_us = max(self._clock_us, self._now_us() if is_wall else view.store.newest_us)
        computed = engine.computed
        engine.window(self._clock_us, received)
        self.counts["windows"] += engine.computed > computed
        self.counts["rows"] += engine.computed - computed
        self.counts["updates"] = view.updates
        self._show(engine, Mark(tuple(view.positions), self._clock_us, view.fresh_us))
        engine.forget(self._clock_us)
        self.nbytes = engine.nbytes + view.store.nbytes

    def _show(self, engine: Engine, own: Mark) -> None:
        marks = marks_of(self.program, own, [other.marks for other in self._others])
        # Until then a message shows only a part of the graph.
        sendable = {name: marks[name] for name in engine.sent if marks[name].covers(self._ends_at_start)}
        mark = least(marks[name] for name in self.program.outputs.values())
        with self._lock:  # a barrier may have raised the floor meanwhile
            ready = self._shown.ready or mark.covers(self._floor.offsets, self._floor.clock_us)
            self._shown = _Shown(engine, sendable, mark, ready, mark.covers(self._ends_at_start))

    def _raise_floor(self, offsets: Sequence[int], clock_us: int | None = None) -> None:
        greatest = tuple(map(max, zip_longest(self._floor.offsets, offsets, fillvalue=0)))
        self._floor = Mark(greatest, max(self._floor.clock_us, clock_us or BEFORE_ALL_US))
