"""Heartbeats: how workers find each other, and what they say about themselves."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Literal

from msgspec import Struct, field

from helios.clock import CLOCK
from helios.cluster import topics
from helios.errors import HeliosError
from helios.log.interface import Fetched, Log, Trimmed
from helios.wire.envelope import Decoder, encode

BEAT_S = 1.0
ALIVE_S = 5.0
REMEMBERED_S = 600.0
_BACKLOG_MS = 60_000

_logger = logging.getLogger("helios.presence")

Role = Literal["coordinator", "sampling", "serving", "graph"]


class SourceStatus(Struct):
    topic: str
    partitions: int
    lag: int | None
    """None until the topic's ends are known."""
    rejected: int
    lost: int


class Summary(Struct, kw_only=True):
    """The coordinator's last look at the log."""

    updates: int = 0
    rejected: int = 0
    expired: int = 0
    warnings: list[str] = field(default_factory=list)
    """What is wrong with the data, though every worker is ready."""
    clock_us: int | None = None
    fresh_at_s: float | None = None
    """Every update accepted before this wall time has been sampled and taken in by the shards."""
    partition_lags: list[int] = field(default_factory=list)
    sample_ends: dict[int, list[int]] = field(default_factory=dict)
    history_ends: list[int] = field(default_factory=list)
    sources: dict[str, SourceStatus] = field(default_factory=dict)


class Heartbeat(Struct, kw_only=True):
    role: Role
    id: str
    url: str
    pid: int
    ready: bool = False
    leaving: bool = False
    problems: list[str] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    """Counters and gauges for status."""
    partitions: list[int] = field(default_factory=list)
    shard: int | None = None
    shards: int | None = None
    """A graph worker's number of graph shards. Those with the same number form a set."""
    positions: dict[int, int] = field(default_factory=dict)
    """For each number of shards, how far its `samples` has been applied."""
    saved: dict[int, int] = field(default_factory=dict)
    history: list[int] = field(default_factory=list)
    """How far a graph worker has applied each partition of `history`."""
    generations: list[int] = field(default_factory=list)
    """Those that a graph worker can answer, and the versions of models that a worker can."""
    refused: dict[int, str] = field(default_factory=dict)
    """The versions of models that it cannot load or run, and why."""
    outputs: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each version of a model that a graph worker has loaded, the width of each vertex type's output."""
    claims: dict[int, int] = field(default_factory=dict)
    """The versions of models that it publishes, each with the number of its claim."""
    server_problems: dict[str, str] = field(default_factory=dict)
    """For each model with a url, what keeps this worker from its server."""
    source_problems: list[str] = field(default_factory=list)
    """What holds up a sampler's sources. The graph is ready all the same."""
    summary: Summary | None = None


decode_heartbeat: Decoder[Heartbeat] = Decoder(Heartbeat, "a heartbeat")


class Heard(Struct):
    beat: Heartbeat
    at_s: float

    def is_alive(self, now_s: float) -> bool:
        return now_s - self.at_s < ALIVE_S


class Roster:
    """Who has been heard from. `workers` is replaced whole, so any thread may read it."""

    def __init__(self, log: Log) -> None:
        self._log, self._reader, self._lock = log, log.reader(), threading.Lock()
        self._position = log.offset_at(topics.HEARTBEATS, int(time.time() * 1000) - _BACKLOG_MS)
        self._backlog_end = log.ends([topics.HEARTBEATS])[topics.HEARTBEATS]
        self._reader.seek(topics.HEARTBEATS, self._position)
        self.workers: dict[str, Heard] = {}
        self.summary = Summary()
        """The last that any coordinator gave."""
        self.log_problem: str | None = None
        """Why this process's last heartbeat failed. No heartbeat can carry that, so status asks here."""

    def of_role(self, role: Role) -> list[Heard]:
        """Those heard from last come first."""
        return sorted((w for w in self.workers.values() if w.beat.role == role), key=lambda w: -w.at_s)

    def listen(self, wait_s: float) -> None:
        with self._lock:
            try:
                for fetched in self._reader.poll(1 << 20, wait_s).values():
                    self._hear(fetched)
            except Trimmed as error:
                self._position = error.start
                self._reader.seek(topics.HEARTBEATS, error.start)

    def catch_up(self) -> None:
        """Hears everything that was said before the call."""
        end, deadline = self._log.ends([topics.HEARTBEATS])[topics.HEARTBEATS], time.monotonic() + ALIVE_S
        while self._position < end and time.monotonic() < deadline:
            self.listen(0.01)

    def close(self) -> None:
        with self._lock:
            self._reader.close()

    def _hear(self, fetched: Fetched) -> None:
        now_s = CLOCK.now_s()
        workers = {id: heard for id, heard in self.workers.items() if now_s - heard.at_s < REMEMBERED_S}
        for offset, time_ms, value in zip(fetched.offsets, fetched.times_ms, fetched.values, strict=True):
            try:
                beat = decode_heartbeat(value)
            except HeliosError:
                continue
            # Only beats from before this process rest on another machine's clock.
            workers[beat.id] = Heard(beat, time_ms / 1000 if offset < self._backlog_end else now_s)
            self.summary = beat.summary or self.summary
            if beat.leaving:
                del workers[beat.id]
        self.workers, self._position = workers, fetched.position


def _news(beat: Heartbeat) -> tuple[object, ...]:
    """What others should hear of at once."""
    return beat.ready, beat.partitions, beat.generations, beat.refused, beat.claims


class Presence:
    """Beats in the background, and keeps a roster current if it is given one."""

    def __init__(self, log: Log, describe: Callable[[], Heartbeat], roster: Roster | None = None) -> None:
        self._log, self._describe, self._roster = log, describe, roster
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="presence", daemon=True)
        self._last, self._last_s = self._beat(describe()), time.monotonic()
        self._thread.start()

    def leave(self) -> None:
        self._stopping.set()
        self._thread.join(BEAT_S)
        if not self._thread.is_alive():  # or else the log is out of reach
            beat = self._describe()
            beat.leaving = True
            self._try(lambda: self._beat(beat))

    def _run(self) -> None:
        while not self._stopping.wait(0.02 if not self._last.ready else 0.1):
            self._try(self._turn)

    def _turn(self) -> None:
        if self._roster:
            self._roster.listen(0)
        beat = self._describe()
        if _news(beat) != _news(self._last) or time.monotonic() - self._last_s >= BEAT_S:
            self._last, self._last_s = beat, time.monotonic()
            self._beat(beat)

    def _beat(self, beat: Heartbeat) -> Heartbeat:
        self._log.append([(topics.HEARTBEATS, encode(beat))])
        if self._roster:
            self._roster.log_problem = None
        return beat

    def _try(self, action: Callable[[], object]) -> None:
        try:
            action()
        except HeliosError as error:
            _logger.debug("no heartbeat: %s", error)
            if self._roster:
                self._roster.log_problem = str(error)
