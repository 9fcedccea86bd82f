"""Gives each model of the whole graph a thread, for as long as the catalog has it."""

import logging
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence, Set
from contextlib import closing
from pathlib import Path

from graph_worker.embeddings.exchange import is_urgent
from graph_worker.embeddings.runner import Runner
from helios.errors import HeliosError, Unavailable
from helios.wire.catalog import Catalog, ModelVersion

_IDLE_WAIT_S = 0.02
_LOG_RETRY_S, _FAULT_RETRY_S = 0.5, 30.0
_RETIRED_S = 5.0  # for serving workers that have yet to hear of a switch
_LATE_S = 10.0
_logger = logging.getLogger("helios.embeddings")


class _Hosted:
    def __init__(
        self, version: ModelVersion, start: Callable[[ModelVersion], Runner], catalog: Callable[[], Catalog]
    ) -> None:
        self.version, self._start, self._catalog = version, start, catalog
        self.runner: Runner | None = None
        self.delay: str | None = None
        """Why it cannot go on for now."""
        self.fault: str | None = None
        self.retired_at_s: float | None = None
        self.hurry, self._stopping, self._saves = threading.Event(), threading.Event(), False
        self.thread = threading.Thread(target=self._run, name=f"model-{version.name}", daemon=True)

    @property
    def is_ready(self) -> bool:
        runner = self.runner
        return runner is not None and runner.ready

    def stop(self, saves: bool) -> None:
        self._saves = saves
        self._stopping.set()
        self.hurry.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                with closing(self._start(self.version)) as self.runner:
                    self._keep_fresh(self.runner)
            except Unavailable as error:
                self.runner, self.delay = None, str(error)
                self._stopping.wait(_LOG_RETRY_S)
            except Exception as error:  # a model's fault must not take the walks and the other models with it
                is_foreseen = isinstance(error, HeliosError)
                self.runner, self.fault = None, str(error) if is_foreseen else repr(error)
                _logger.error(
                    "the model %r has stopped: %s", self.version.name, error, exc_info=not is_foreseen
                )
                self._stopping.wait(_FAULT_RETRY_S)

    def _keep_fresh(self, runner: Runner) -> None:
        """A window that takes long leaves more for the next, so windows lengthen under a backlog."""
        window_s = self.version.window_us / 1e6
        while not self._stopping.is_set():
            self.hurry.clear()
            began_s = time.monotonic()
            try:
                runner.turn(self._catalog(), _IDLE_WAIT_S)
            except Unavailable as error:
                self.delay = str(error)
                self._stopping.wait(_LOG_RETRY_S)
                continue
            self.delay, self.fault = None, None if runner.ready else self.fault
            if not runner.has_more and not self._stopping.is_set():
                self.hurry.wait((window_s if runner.ready else _IDLE_WAIT_S) - (time.monotonic() - began_s))
        if self._saves:
            runner.finish()


class Embeddings:
    """`follow` and `stop` are for one thread. Any other may use the rest."""

    def __init__(
        self, start: Callable[[ModelVersion], Runner], catalog: Callable[[], Catalog], folder: Path
    ) -> None:
        """`start` is called on a model's own thread. `folder` has the models' snapshots."""
        self._start, self._catalog, self._folder = start, catalog, folder
        self._hosted: dict[int, _Hosted] = {}
        self._is_tidy, self._ended_counts = False, Counter[str]()

    @property
    def runners(self) -> list[Runner]:
        return [runner for hosted in self._current if (runner := hosted.runner)]

    @property
    def versions(self) -> list[int]:
        """Those that it can answer."""
        return [hosted.version.id for hosted in self._current if hosted.is_ready]

    @property
    def refused(self) -> dict[int, str]:
        return {hosted.version.id: fault for hosted in self._current if (fault := hosted.fault)}

    @property
    def awaited(self) -> set[int]:
        """The active versions that it neither answers nor has given up on."""
        return {each.id for each in self._catalog().embeddings if each.active} - {
            *self.versions,
            *self.refused,
        }

    @property
    def problems(self) -> list[str]:
        return [
            f"the model {each.version.name!r}: {problem}"
            for each in self._current
            for problem in _problems(each)
        ]

    @property
    def numbers(self) -> dict[str, float]:
        """Counters go on from those of retired versions, and start again after a fault."""
        runners = self.runners
        counts = sum((Counter(runner.counts) for runner in runners), self._ended_counts)
        return {
            "embedding_lag_seconds": max((runner.lag_s for runner in runners), default=0),
            "embedding_vertices": sum(t.present_count for runner in runners for t in runner.outputs.values()),
            "embedding_bytes": sum(runner.nbytes for runner in runners),
        } | {f"embedding_{name}_total": counts[name] for name in ("updates", "rows", "windows")}

    def answering(self, version_id: int) -> Runner:
        hosted = self._hosted.get(version_id)
        if hosted and (runner := hosted.runner) and runner.ready:
            return runner
        reasons = (hosted and _problems(hosted)) or ["it has not caught up with the graph's history"]
        raise Unavailable(f"this graph worker cannot give the model's outputs: {reasons[0]}")

    def reply(self, version_id: int, question: bytes) -> bytes:
        """A shard that is starting does not wait out this one's window."""
        hosted = self._hosted.get(version_id)
        if not (hosted and (runner := hosted.runner)):
            raise Unavailable((hosted and hosted.fault) or "it has not loaded the model")
        if is_urgent(question):
            hosted.hurry.set()
        return runner.reply(question)

    def is_behind(self, history: Sequence[int], clock_us: int | None, but: Set[int] = frozenset()) -> bool:
        """A barrier does not wait out a window."""
        asked = [each for each in self._current if each.version.id not in but]
        behind = [each for each in asked if (runner := each.runner) and runner.is_behind(history, clock_us)]
        for hosted in behind:
            hosted.hurry.set()
        return bool(behind)

    def follow(self) -> None:
        """Starts and stops models as the catalog says."""
        wanted, now_s = {version.id: version for version in self._catalog().embeddings}, time.monotonic()
        for id, hosted in self._hosted.items():
            if id not in wanted and hosted.retired_at_s is None:
                hosted.retired_at_s = now_s
                self._ended_counts = self._ended_counts + Counter(
                    hosted.runner.counts if hosted.runner else {}
                )
                hosted.stop(saves=False)
        kept = {
            id: hosted
            for id, hosted in self._hosted.items()
            if hosted.retired_at_s is None
            or now_s < hosted.retired_at_s + _RETIRED_S
            or hosted.thread.is_alive()
        }
        new = {id: _Hosted(wanted[id], self._start, self._catalog) for id in wanted.keys() - kept.keys()}
        self._is_tidy &= len(kept) == len(self._hosted)
        self._hosted = kept | new
        for hosted in new.values():  # only now, so that a barrier which misses one is before its start
            hosted.thread.start()
        # A runner borrows a spare snapshot as it is made.
        if not self._is_tidy and all(each.runner or each.fault for each in self._current):
            self._delete_spare_snapshots()

    def stop(self, saves: bool) -> None:
        for hosted in self._current:
            hosted.stop(saves)
        for hosted in self._hosted.values():
            hosted.thread.join(60 if saves else 2)  # it may be waiting for a log that is out of reach

    @property
    def _current(self) -> list[_Hosted]:
        return [hosted for hosted in self._hosted.values() if hosted.retired_at_s is None]

    def _delete_spare_snapshots(self) -> None:
        for folder in self._folder.glob("*-*"):
            if folder.name.rpartition("-")[2] not in map(str, self._hosted):
                shutil.rmtree(folder, ignore_errors=True)
        self._is_tidy = True


def _problems(hosted: _Hosted) -> list[str]:
    runner = hosted.runner
    problems = [hosted.fault, hosted.delay, *(runner.problems if runner else ())]
    if runner and runner.lag_s > _LATE_S + hosted.version.window_us / 1e6:
        problems.append(f"its outputs are {runner.lag_s:.0f} s behind the stream")
    return [problem for problem in problems if problem]
