"""The coordinator process: one loop for tasks and chores."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

from coordinator import absentees
from coordinator.checkpoints_and_trims import CheckpointsAndTrims
from coordinator.control import Control
from coordinator.lag_survey import Survey
from coordinator.model_store import ModelStore
from coordinator.task_runner import TaskRunner
from coordinator.trim_thread import TrimThread
from coordinator.worker_progress import Workers
from helios.clock import CLOCK
from helios.cluster.presence import ALIVE_S, Heard, Heartbeat, Roster
from helios.cluster.status import cluster_status
from helios.errors import Overloaded
from helios.log.interface import Log, Refused, SeatingLog
from helios.web.access import Tokens
from helios.wire.catalog import Catalog

_BUSY_WAIT_S, _LONGEST_BUSY_WAIT_S, _IDLE_WAIT_S = 0.001, 0.02, 0.1
_SURVEY_S, _TICK_S, _TRIM_S = 0.5, 1.0, 5.0
_REPLICA_GRACE_S = 60.0  # how long `samples` is kept for a replica that has gone quiet


class Coordinator:
    def __init__(
        self,
        log: Log,
        catalog: Catalog,
        heartbeat: Callable[[], Heartbeat],
        tokens: Tokens,
        checkpoint_s: float,
    ) -> None:
        self.roster, self.tasks, self._heartbeat = Roster(log), TaskRunner(), heartbeat
        self._workers = Workers(self.roster, catalog.graph_id, tokens)
        self.control = Control(log, self._workers, CLOCK.now_us, self._workers)
        self._survey = Survey(log, self.control.samplers)
        self._trims = CheckpointsAndTrims(log, self.control.samplers)
        self.model_store = ModelStore(log, lambda: self.control.catalog)
        self._reconciling: Iterator[str] = iter(())
        self._started_s = self._busy_since_s = time.monotonic()
        self._chores: dict[Callable[[], object], float] = {
            self.control.refresh: _TRIM_S,
            self._take_survey: _SURVEY_S,
            self._tick: _TICK_S,
            self._trims.trigger_checkpoints: checkpoint_s,
        }
        if isinstance(log, SeatingLog):
            missing = absentees.Absentees(log, catalog.schema.partitions)
            self._chores[lambda: missing.look(self.alive())] = absentees.PERIOD_S
        self._due_s = {chore: self._started_s + period for chore, period in self._chores.items()}
        self.trimming = TrimThread(self._trim, min(_TRIM_S, checkpoint_s))

    def turn(self) -> None:
        self.trimming.check()
        busy = self.tasks.turn()
        if next(self._reconciling, None) is None:
            self._reconciling = self.control.reconcile()
        for chore, period in self._chores.items():
            if time.monotonic() >= self._due_s[chore]:
                self._due_s[chore] = time.monotonic() + period
                chore()
        catalog = self.control.catalog
        if not (busy or catalog.is_building):
            self.tasks.wait(_IDLE_WAIT_S)
            self._busy_since_s = time.monotonic()
        else:  # a long wait is polled less often, to leave the CPU to what it is waiting for
            busy_s = time.monotonic() - self._busy_since_s
            self.tasks.wait(min(_LONGEST_BUSY_WAIT_S, _BUSY_WAIT_S + busy_s / 50))

    def describe(self) -> Heartbeat:
        beat = self._heartbeat()
        beat.ready, beat.summary = True, self._survey.summary
        if problem := self.trimming.problem:
            beat.problems.append(f"{beat.id}: {problem}")
        beat.problems += self._survey.standstills.problems
        return beat

    def survey(self) -> Iterator[str]:
        """As a task, so that the counts in status are those of this moment."""
        self._take_survey()
        return iter(())

    def status(self) -> dict[str, Any]:
        workers: list[Heard] = [self._workers.latest(worker) for worker in self.roster.workers.values()]
        return cluster_status(
            self.control.catalog, workers, self._survey.summary, CLOCK.now_s(), self.roster.log_problem
        )

    def alive(self) -> list[Heartbeat]:
        return [worker.beat for worker in self.roster.workers.values() if worker.is_alive(CLOCK.now_s())]

    def _replicas(self, heard_within_s: float) -> list[Heartbeat]:
        return [w.beat for w in self.roster.of_role("serving") if CLOCK.now_s() - w.at_s < heard_within_s]

    def _take_survey(self) -> None:
        self._survey.take(self.control.catalog, self.alive(), CLOCK.now_s())

    def _tick(self) -> None:
        self.control.samplers.tick(self.control.catalog, CLOCK.now_us())

    def _trim(self) -> None:
        trims_history = bool(self.control.catalog.schema.history_retention_us)
        try:
            with self.control.editing if trims_history else nullcontext():
                self._trims.trim(self.control.catalog, CLOCK.now_us())
        except Refused:  # which need not hold for every topic
            self._trim_samples_and_models()
            raise
        self._trim_samples_and_models()

    def _trim_samples_and_models(self) -> None:
        self._trim_samples()
        self.model_store.trim(time.monotonic())
        if file := self.model_store.moved_file():
            with suppress(Overloaded):  # it is offered again
                self.tasks.submit(partial(self.control.move_model_file, file))

    def _trim_samples(self) -> None:
        replicas = self._replicas(_REPLICA_GRACE_S)
        # After a start, replicas that are still coming back must have their chance to be heard.
        all_heard = {beat.shard for beat in replicas} >= set(range(self.control.catalog.shards))
        if time.monotonic() - self._started_s > (ALIVE_S if all_heard else _REPLICA_GRACE_S):
            self._trims.trim_samples(self.control.catalog, replicas)
