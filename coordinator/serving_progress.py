"""Asks the serving workers how far they have got."""

from collections.abc import Callable

import msgspec
import urllib3

from coordinator.barrier import Ends
from helios.clock import CLOCK
from helios.cluster.presence import Heard, Heartbeat, Roster
from helios.web.access import Tokens, client_context
from helios.web.internal import Reach, Reached

_TIMEOUT = urllib3.Timeout(connect=0.5, read=1.0)


class ServingWorkers:
    def __init__(self, roster: Roster, graph_id: str, tokens: Tokens) -> None:
        self._roster, self._graph_id = roster, graph_id
        self._pool = urllib3.PoolManager(
            256, tokens.cluster_headers, ssl_context=client_context(), retries=False
        )

    def waiting_for(self, catalog_version: int, ends: Ends, shards: int) -> Callable[[], str | None]:
        # A worker beats before it notes how far it must catch up, so one not heard now will pass these ends.
        self._roster.catch_up()
        request = msgspec.json.encode(Reach(self._graph_id, catalog_version, ends))
        done: dict[str, int] = {}

        def check() -> str | None:
            self._roster.listen(0)
            for worker in self._alive():
                if worker.beat.id not in done:
                    reached = self._ask(worker.beat, request)
                    if reached is None or (reached.answering and not reached.reached):
                        return f"the serving worker {worker.beat.id} has not caught up"
                    if reached.answering:
                        done[worker.beat.id] = reached.shard
            missing = sorted(set(range(shards)) - set(done.values()))
            return f"no serving worker is ready for shards {missing}" if missing else None

        return check

    def latest(self, worker: Heard) -> Heard:
        """What a serving worker says right now, so that status after a barrier counts every row."""
        if worker.beat.role != "serving" or not worker.is_alive(CLOCK.now_s()):
            return worker
        try:
            response = self._pool.request("GET", f"{worker.beat.url}/internal/heartbeat", timeout=0.5)
            beat = msgspec.json.decode(response.data, type=Heartbeat)
        except (urllib3.exceptions.HTTPError, msgspec.DecodeError):
            return worker
        return Heard(beat, worker.at_s) if beat.id == worker.beat.id else worker

    def _alive(self) -> list[Heard]:
        return [worker for worker in self._roster.of_role("serving") if worker.is_alive(CLOCK.now_s())]

    def _ask(self, beat: Heartbeat, request: bytes) -> Reached | None:
        """None if it may be answering requests, but does not answer us."""
        try:
            response = self._pool.request(
                "POST", f"{beat.url}/internal/reach", body=request, timeout=_TIMEOUT
            )
            return msgspec.json.decode(response.data, type=Reached)
        except urllib3.exceptions.NewConnectionError as error:
            refused = isinstance(error.__cause__, ConnectionRefusedError) and "//127.0.0.1:" in beat.url
            return Reached(0, answering=False, reached=False) if refused else None
        except (urllib3.exceptions.HTTPError, msgspec.DecodeError):
            return None
