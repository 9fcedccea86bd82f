"""Calls to the other serving workers and to the coordinator."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Literal, NamedTuple

from helios.clock import CLOCK
from helios.cluster.presence import Heard, Roster
from helios.errors import Overloaded, Unavailable
from helios.web.access import Tokens, client_context
from helios.web.internal import CUT_ROWS_HEADER, GRAPH_HEADER

if TYPE_CHECKING:
    import aiohttp

Purpose = Literal["other shards' rows", "barriers and admin calls", "status", "suggested seeds"]

_MAX_CALLS = 1_024  # for each purpose, so that calls that wait cannot take the place of reads
_LONGEST_BODY_S = 60.0
_SHUNNED_S = 2.0


class Reply(NamedTuple):
    status: int
    body: bytes
    content_type: str


class Peers:
    def __init__(self, roster: Roster, own_id: str, graph_id: str, tokens: Tokens) -> None:
        self._roster, self._own_id = roster, own_id
        self._headers = tokens.cluster_headers | {GRAPH_HEADER: graph_id, CUT_ROWS_HEADER: "1"}
        self._session: aiohttp.ClientSession | None = None
        self._failed_at_s: dict[str, float] = {}
        self._calls: Counter[Purpose] = Counter()

    def replicas(self, shard: int) -> list[str]:
        """Best first, and in random order among equals. A silent one may only be cut off from the log."""
        now_s = CLOCK.now_s()

        def rank(worker: Heard) -> tuple[bool, bool, bool, float]:
            shunned = now_s - self._failed_at_s.get(worker.beat.url, 0) < _SHUNNED_S
            return not worker.beat.ready, not worker.is_alive(now_s), shunned, random.random()

        others = [
            w for w in self._roster.of_role("serving") if w.beat.shard == shard and w.beat.id != self._own_id
        ]
        return [worker.beat.url for worker in sorted(others, key=rank)]

    async def to_coordinator(
        self, purpose: Purpose, method: str, target: str, body: bytes, timeout_s: float, patience_s: float
    ) -> Reply:
        """A coordinator that is starting or restarting is waited for, for `patience_s`."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                for coordinator in self._roster.of_role("coordinator")[:1]:
                    url = coordinator.beat.url
                    async with self.call(purpose, method, url, target, body, timeout_s) as response:
                        return Reply(response.status, await response.read(), response.content_type)
                raise Unavailable("none has been heard from")
            except Overloaded:
                raise
            except Unavailable as error:
                if time.monotonic() >= deadline:
                    raise Unavailable(f"the coordinator cannot be reached: {error}") from None
            await asyncio.sleep(0.05)

    @asynccontextmanager
    async def call(
        self, purpose: Purpose, method: str, url: str, target: str, body: bytes, silence_s: float
    ) -> AsyncIterator["aiohttp.ClientResponse"]:
        """Gives the response before its body is read, so that the caller can make room for it."""
        import aiohttp  # slow to import, and a lone worker can get ready without it

        if self._calls[purpose] >= _MAX_CALLS:
            raise Overloaded(f"this worker has {_MAX_CALLS:,} calls for {purpose} under way")
        if self._session is None:
            connector = aiohttp.TCPConnector(limit=0, ssl=client_context() or True)
            self._session = aiohttp.ClientSession(connector=connector, headers=self._headers)
        self._calls[purpose] += 1
        try:
            timeout = aiohttp.ClientTimeout(
                total=silence_s + _LONGEST_BODY_S, sock_connect=1.0, sock_read=silence_s
            )
            async with self._session.request(
                method, url + target, data=body, timeout=timeout, allow_redirects=False
            ) as response:
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            now_s = CLOCK.now_s()
            self._failed_at_s = {u: at for u, at in self._failed_at_s.items() if now_s - at < _SHUNNED_S} | {
                url: now_s
            }
            raise Unavailable(f"{url} does not answer ({str(error) or 'timed out'})") from None
        finally:
            self._calls[purpose] -= 1

    async def close(self) -> None:
        if self._session:
            await self._session.close()
