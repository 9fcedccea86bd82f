"""Asks the serving workers and the graph workers how far they have got."""

from collections.abc import Callable
from typing import TypeVar

import msgspec
import urllib3

from coordinator.barrier import Ends
from helios.clock import CLOCK
from helios.cluster.graph_sets import Standing
from helios.cluster.presence import Heard, Heartbeat, Role, Roster
from helios.web.access import Tokens, client_context
from helios.web.internal import GraphReach, Reach, Reached

_TIMEOUT = urllib3.Timeout(connect=0.5, read=1.0)
_CONNECTIONS = 8  # to each worker: a barrier and requests for status may ask at the same time
T = TypeVar("T")


class Workers:
    def __init__(self, roster: Roster, graph_id: str, tokens: Tokens) -> None:
        self._roster, self._graph_id = roster, graph_id
        self._pool = urllib3.PoolManager(
            256, tokens.cluster_headers, ssl_context=client_context(), retries=False, maxsize=_CONNECTIONS
        )

    def waiting_for(self, catalog_version: int, ends: Ends, shards: int) -> Callable[[], str | None]:
        # A worker beats before it notes how far it must catch up, so one not heard now will pass these ends.
        self._roster.catch_up()
        request = msgspec.json.encode(Reach(self._graph_id, catalog_version, ends))
        done: dict[str, int] = {}

        def check() -> str | None:
            self._roster.listen(0)
            for worker in self._alive("serving"):
                if worker.beat.id not in done:
                    reached = self._ask(worker.beat, request, Reached(0, answering=False, reached=False))
                    if reached is None or (reached.answering and not reached.reached):
                        return f"the serving worker {worker.beat.id} has not caught up"
                    if reached.answering:
                        done[worker.beat.id] = reached.shard
            missing = sorted(set(range(shards)) - set(done.values()))
            return f"no serving worker is ready for shards {missing}" if missing else None

        return check

    def holdings(self) -> dict[str, Standing]:
        return {worker.beat.id: Standing.of(worker.beat) for worker in self._alive("serving")}

    def standings(self, history: list[int], clock_us: int | None = None) -> dict[str, Standing | None]:
        if not history:
            return {worker.beat.id: Standing.of(worker.beat) for worker in self._alive("graph")}
        self._roster.catch_up()  # as in `waiting_for`
        request = msgspec.json.encode(GraphReach(self._graph_id, history, clock_us))
        return {
            beat.id: self._ask(beat, request, Standing(beat.shard or 0, beat.shards or 1, False, []))
            for beat in (worker.beat for worker in self._alive("graph"))
        }

    def latest(self, worker: Heard) -> Heard:
        """What a worker says right now, so that status after a barrier counts every row and edge."""
        if worker.beat.role not in ("serving", "graph") or not worker.is_alive(CLOCK.now_s()):
            return worker
        try:
            response = self._pool.request("GET", f"{worker.beat.url}/internal/heartbeat", timeout=0.5)
            beat = msgspec.json.decode(response.data, type=Heartbeat)
        except (urllib3.exceptions.HTTPError, msgspec.DecodeError):
            return worker
        return Heard(beat, worker.at_s) if beat.id == worker.beat.id else worker

    def _alive(self, role: Role) -> list[Heard]:
        return [worker for worker in self._roster.of_role(role) if worker.is_alive(CLOCK.now_s())]

    def _ask(self, beat: Heartbeat, request: bytes, if_ended: T) -> T | None:
        """None if it may be answering requests, but does not answer us."""
        try:
            response = self._pool.request(
                "POST", f"{beat.url}/internal/reach", body=request, timeout=_TIMEOUT
            )
            return msgspec.json.decode(response.data, type=type(if_ended))
        except urllib3.exceptions.NewConnectionError as error:
            refused = isinstance(error.__cause__, ConnectionRefusedError) and "//127.0.0.1:" in beat.url
            return if_ended if refused else None
        except (urllib3.exceptions.HTTPError, msgspec.DecodeError):
            return None
