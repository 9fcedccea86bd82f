"""Keeps the topics of the models that have `publish`, each on a thread of its own, which the engine never waits for."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing

from graph_worker.embeddings.marks import Mark
from graph_worker.embeddings.publish_claims import newest_claim, publishers
from graph_worker.embeddings.publish_mirror import Mirror
from graph_worker.embeddings.runner import Runner
from helios.clock import CLOCK
from helios.cluster.presence import Heartbeat, Roster
from helios.errors import HeliosError
from helios.log.interface import CompactingLog, Log
from helios.wire.catalog import Catalog

_BEHIND_S = 10.0
_POLL_S, _STANDBY_S, _RETRY_S, _CLOSE_S = 0.01, 0.05, 1.0, 2.0
_LOOK_S = 0.25  # how often an idle publisher looks for others' records
_logger = logging.getLogger("helios.graph")


class Publishing:
    """`follow` and `close` are for one thread. Any other may use the rest."""

    def __init__(
        self,
        log: Log,
        roster: Roster,
        worker_id: str,
        shard: int,
        shards: int,
        catalog: Callable[[], Catalog],
        runners: Callable[[], list[Runner]],
    ) -> None:
        self.worker_id, self.shard, self.shards, self.catalog = worker_id, shard, shards, catalog
        self.stopping = threading.Event()
        self._log, self._roster, self._runners = log, roster, runners
        self._publishers: dict[str, _Publisher] = {}
        self._records, self._counting = 0, threading.Lock()

    @property
    def claims(self) -> dict[int, int]:
        return dict(filter(None, (each.claim for each in self._publishers.values())))

    @property
    def numbers(self) -> dict[str, float]:
        lag_s = max((each.lag_s for each in self._publishers.values()), default=0.0)
        return {"embedding_published_total": self._records, "embedding_publish_lag_seconds": lag_s}

    @property
    def problems(self) -> list[str]:
        return list(filter(None, (each.problem for each in self._publishers.values())))

    def published(self, history: list[int], clock_us: int | None) -> list[int]:
        """The versions for which this worker has put all of that on the topic."""
        shown = filter(None, (each.shown for each in self._publishers.values()))
        return [version_id for version_id, mark in shown if mark.covers(history, clock_us)]

    def follow(self) -> None:
        """Starts the threads that the catalog calls for. They end by themselves."""
        if not isinstance(self._log, CompactingLog):
            return
        running = {name: each for name, each in self._publishers.items() if each.is_alive()}
        for name in {version.name for version in self.catalog().published} - running.keys():
            running[name] = _Publisher(self, self._log, name)
            running[name].start()
        self._publishers = running

    def close(self) -> None:
        self.stopping.set()
        for each in self._publishers.values():
            each.join(_CLOSE_S)

    def count(self, records: int) -> None:
        with self._counting:
            self._records += records

    def runner_to_publish(self, name: str) -> Runner | None:
        """That of the model's active version, if it is ready and this worker is its shard's publisher."""
        ids = [version.id for version in self.catalog().published if version.name == name]
        runner = next((each for each in self._runners() if each.version.id in ids and each.ready), None)
        return runner if runner and self.worker_id in publishers(self.alive(), runner.version.id) else None

    def alive(self) -> list[Heartbeat]:
        """This worker is judged as the others judge it: by what has come back from the log."""
        now_s = CLOCK.now_s()
        return [heard.beat for heard in self._roster.of_role("graph") if heard.is_alive(now_s)]


class _Publisher(threading.Thread):
    """One model's. Its versions share the thread, so an old one's last page is never sent after a new one's first."""

    def __init__(self, host: Publishing, log: CompactingLog, model: str) -> None:
        super().__init__(name=f"publish-{model}", daemon=True)
        self.claim: tuple[int, int] | None = None
        """The version that it publishes, and the number of its claim."""
        self.shown: tuple[int, Mark] | None = None
        """That version, and how much of history the topic shows."""
        self._host, self._log, self._model = host, log, model
        self._failure: str | None = None
        self._whole_at_s: float | None = None
        """When the last whole pass began, or else when it began to publish."""

    @property
    def lag_s(self) -> float:
        whole_at_s = self._whole_at_s
        return 0.0 if whole_at_s is None else time.monotonic() - whole_at_s

    @property
    def problem(self) -> str | None:
        if failure := self._failure:
            return f"publishing the model {self._model!r} fails: {failure}"
        if self.lag_s > _BEHIND_S:
            return f"the topic of the model {self._model!r} is more than {_BEHIND_S:.0f} s behind its outputs"
        return None

    def run(self) -> None:
        host = self._host
        while not host.stopping.is_set() and any(
            each.name == self._model for each in host.catalog().published
        ):
            if (runner := host.runner_to_publish(self._model)) is None:
                self.claim = self._failure = self._whole_at_s = None
                host.stopping.wait(_STANDBY_S)
                continue
            try:
                self._publish(runner)
            except Exception as error:
                if str(error) != self._failure:
                    is_a_bug = not isinstance(error, HeliosError)
                    _logger.warning("cannot publish %r: %s", self._model, error, exc_info=is_a_bug)
                self._failure = str(error) or repr(error)
                host.stopping.wait(_RETRY_S)

    def _publish(self, runner: Runner) -> None:
        """Until another worker, or another version, is to."""
        host, version = self._host, runner.version
        self.claim = version.id, newest_claim(host.alive(), version.id) + 1
        self._whole_at_s = self._whole_at_s or time.monotonic()
        schema, looked_at_s = host.catalog().schema, -_LOOK_S
        mirror = Mirror(self._log, schema, version, runner.outputs, host.shard, host.shards, host.count)

        def may_go_on() -> bool:
            is_chosen = not host.stopping.is_set() and host.runner_to_publish(self._model) is runner
            return is_chosen and runner.outputs == mirror.outputs and host.catalog().schema == schema

        with closing(mirror):
            try:
                while may_go_on():
                    mark, began_s = runner.mark, time.monotonic()
                    if mirror.has_changes or began_s - looked_at_s >= _LOOK_S:
                        if not all(may_go_on() for _ in mirror.one_pass()):
                            return
                        looked_at_s = began_s
                    self.shown, self._whole_at_s, self._failure = (version.id, mark), began_s, None
                    host.stopping.wait(_POLL_S)
            finally:
                self.shown = None
