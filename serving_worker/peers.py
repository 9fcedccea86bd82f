"""Calls to the other serving workers and to the coordinator."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Literal, NamedTuple

from helios.errors import Overloaded, Unavailable
from helios.web.access import Tokens, client_context
from helios.web.graph_workers import GraphWorkers
from helios.web.internal import CUT_ROWS_HEADER, GRAPH_HEADER
from helios.web.replicas import Peer, Replicas

if TYPE_CHECKING:
    import aiohttp

Purpose = Literal["other shards' rows", "barriers and admin calls", "status", "suggested seeds"]

_MAX_CALLS = 1_024  # for each purpose, so that calls that wait cannot take the place of reads
_LONGEST_BODY_S = 60.0


class Reply(NamedTuple):
    status: int
    body: bytes
    content_type: str


def patience_s(seeds: int) -> float:
    """How long a worker that is asked about these may be silent."""
    return 2.0 + seeds / 1000


class Peers(Replicas):
    def __init__(
        self,
        known: Callable[[], list[Peer]],
        graph_id: str,
        tokens: Tokens,
        coordinator_url: Callable[[], str | None] = lambda: None,
    ) -> None:
        super().__init__(known)
        self.coordinator_url = coordinator_url
        self.headers = tokens.cluster_headers | {GRAPH_HEADER: graph_id}
        self.graph_workers = GraphWorkers(known, self.headers)
        self._session: aiohttp.ClientSession | None = None
        self._calls: Counter[Purpose] = Counter()

    async def to_coordinator(
        self, purpose: Purpose, method: str, target: str, body: bytes, timeout_s: float, patience_s: float
    ) -> Reply:
        """A coordinator that is starting or restarting is waited for, for `patience_s`."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                if url := self.coordinator_url():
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
            self._session = aiohttp.ClientSession(
                connector=connector, headers=self.headers | {CUT_ROWS_HEADER: "1"}
            )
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
            self.shun(url)
            raise Unavailable(f"{url} does not answer ({str(error) or 'timed out'})") from None
        finally:
            self._calls[purpose] -= 1

    async def close(self) -> None:
        if self._session:
            await self._session.close()
