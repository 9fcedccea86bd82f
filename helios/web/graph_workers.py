"""Calls to graph workers: requests that serving workers pass on, and questions between shards."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import ExitStack, asynccontextmanager
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from starlette.types import Receive, Scope, Send

from helios import keys
from helios.cluster.graph_sets import Standing, why_no_set
from helios.errors import HeliosError, Overloaded, Unavailable, detail_of, error_of
from helios.schema.model import IdKind
from helios.web.changes import ShardChanges
from helios.web.events import RESUME_FIELD
from helios.web.internal import GENERATION_FIELD
from helios.web.parser_shortcut import Reply
from helios.web.passing import Destination, Exchange, Passing, call_briefly, head_for
from helios.web.replicas import Peer, Replicas
from helios.web.seed_requests import MSGPACK, first_seed

T = TypeVar("T")

_MAX_CALLS = 1_024
_TRIES = 3
_PATIENCE_S = 2.0  # after which a call goes on only while the worker's heartbeats do
_LONGEST_S = 300.0
_FINAL = frozenset([200, 400, 404, 409, 413, 500])  # another replica would say the same


class GraphWorkers(Replicas):
    """A push may take many seconds, so it is by its heartbeats that a busy worker is told from a frozen one."""

    def __init__(self, known: Callable[[], list[Peer]], headers: Mapping[str, str]) -> None:
        super().__init__(known)
        self._destination = lru_cache(1024)(lambda url: Destination.at(url, headers))
        self._calls = 0

    def for_seeds(self, seeds: Callable[[], np.ndarray], what: str = "walks and PageRank") -> list[str]:
        """The workers to try. Any in a whole set can answer, but the first seed's shard has least to ask."""
        peers = [peer for peer in self._known() if peer.graph_shards]
        if len(peers) == 1 and peers[0].ready and peers[0].graph_shards == 1:
            return [peers[0].url]  # ranking would cost as much as a lookup does
        if reason := _why_not(peers):
            raise Unavailable(f"{reason}, so {what} cannot be answered")
        sets = {
            count: [peer for peer in peers if peer.graph_shards == count]
            for count in {p.graph_shards for p in peers}
        }
        is_silent = {
            count: bool(_why_not(peer for peer in members if peer.alive))
            for count, members in sets.items()
            if not _why_not(members)
        }
        first = seeds()[:1].tolist() if max(is_silent) > 1 else []
        key = 0 if not first else keys.text_key(first[0]) if isinstance(first[0], bytes) else first[0]

        def rank(peer: Peer) -> tuple[bool, ...]:
            is_owner = peer.shard == keys.shard_of(key, peer.graph_shards)
            return is_silent[peer.graph_shards], not peer.alive, self.is_shunned(peer.url), not is_owner

        ready = self._ranked(peer for peer in peers if peer.ready and peer.graph_shards in is_silent)
        return [peer.url for peer in sorted(ready, key=rank)]

    async def pass_on(
        self, generation_id: int, kind: IdKind, body: bytes | None, scope: Scope, receive: Receive, send: Send
    ) -> None:
        urls = self.for_seeds(partial(first_seed, scope["query_string"], body, kind))
        await self.pass_to(urls, generation_id, body, scope, receive, send)

    async def pass_to(
        self,
        urls: list[str],
        generation_id: int,
        body: bytes | None,
        scope: Scope,
        receive: Receive,
        send: Send,
    ) -> None:
        """Sends the client a graph worker's reply as it comes, or raises the reason why there is none."""
        asked = _fields_for(scope, generation_id)
        asked += [] if body is None else [(b"content-length", b"%d" % len(body))]

        async def attempt(url: str) -> None:
            to = self._destination(url)
            request = head_for(scope, to.fields + asked, to.prefix) + (body or b"")
            passing = Passing(to.upstream, request, True, scope, receive, send, self._is_at_work(url))
            if not await passing.run(_FINAL, _PATIENCE_S):
                raise self._failure(url, passing.status, passing.refusal)

        await self._in_turn(urls, attempt)

    def ask_briefly(
        self,
        url: str,
        generation_id: int,
        target: bytes,
        body: bytes | None,
        content_type: bytes,
        done: Callable[[Reply | None], None],
    ) -> None:
        """For a small reply, with no task. `done` is given None for anything else."""

        def finish(status: int, reply: bytes | None) -> None:
            if not status:
                self.shun(url)
            done(None if reply is None else (content_type, reply))

        to, method = self._destination(url), b"GET" if body is None else b"POST"
        head = b"%b %b%b HTTP/1.1\r\n%baccept: %b\r\n" % (method, to.prefix, target, to.lines, content_type)
        head += b"%b: %d\r\n" % (GENERATION_FIELD, generation_id)
        rest = b"\r\n" if body is None else b"content-length: %d\r\n\r\n%b" % (len(body), body)
        call_briefly(to.upstream, head + rest, _PATIENCE_S, finish)

    @asynccontextmanager
    async def changes(self, version_id: int, scope: Scope, what: str) -> AsyncIterator[list[ShardChanges]]:
        """Passes a watch on to a worker of each shard of one set. It has begun on all when the block starts."""
        asked = _fields_for(scope, version_id) + [(RESUME_FIELD, b"0")] * (RESUME_FIELD in scope["fields"])
        best = self.for_seeds(lambda: np.zeros(0), what)[0]
        shards = max((peer.graph_shards for peer in self._known() if peer.url == best), default=1)

        async def attempt(url: str) -> ShardChanges:
            to = self._destination(url)
            request = head_for({**scope, "http_version": "1.1"}, to.fields + asked, to.prefix)
            stream = ShardChanges(url, to.upstream, request, self._is_at_work(url))
            opened.callback(stream.close)
            status, refusal = await stream.begin(_PATIENCE_S)
            if status != 200:
                raise self._refusal(url, status, refusal)
            return stream

        with ExitStack() as opened:
            yield [await self._in_turn(self.replicas(shard, shards), attempt) for shard in range(shards)]

    def is_passed_over(self, url: str) -> bool:
        """Whether it is silent while a replica is not. It may be cut off from the log, and so miss updates."""
        peers = self._known()
        silent = [(peer.shard, peer.graph_shards) for peer in peers if peer.url == url and not peer.alive]
        return any(p.alive and p.ready and (p.shard, p.graph_shards) in silent for p in peers)

    async def fetch(
        self, urls: list[str], target: str, body: bytes, generation_id: int | None = None
    ) -> bytes:
        """POSTs to the first of these workers that answers, and moves that one to the front of the list."""
        named = b"" if generation_id is None else b"%b: %d\r\n" % (GENERATION_FIELD, generation_id)

        async def attempt(url: str) -> bytes:
            to = self._destination(url)
            head = b"POST %b%b HTTP/1.1\r\n%baccept: %b\r\ncontent-length: %d\r\n\r\n"
            request = head % (to.prefix, target.encode(), to.lines + named, MSGPACK, len(body)) + body
            status, reply = await Exchange(to.upstream, request, self._is_at_work(url)).fetch(_PATIENCE_S)
            if status == 200:
                urls.sort(key=lambda each: each != url)
                return reply
            raise self._refusal(url, status, reply)

        return await self._in_turn(urls, attempt)

    async def _in_turn(self, urls: list[str], attempt: Callable[[str], Awaitable[T]]) -> T:
        if self._calls >= _MAX_CALLS:
            raise Overloaded(f"this worker has {_MAX_CALLS:,} calls to graph workers under way")
        self._calls += 1
        failures = []
        try:
            for url in urls[:_TRIES]:
                try:
                    return await attempt(url)
                except Unavailable as error:
                    failures.append((error.status, str(error)))
        finally:
            self._calls -= 1
        raise error_of(*failures[0]) if failures else Unavailable("a graph worker has just left")

    def _is_at_work(self, url: str) -> Callable[[], bool]:
        deadline = time.monotonic() + _LONGEST_S
        return lambda: time.monotonic() < deadline and any(p.url == url and p.alive for p in self._known())

    def _refusal(self, url: str, status: int, body: bytes) -> HeliosError:
        if status in _FINAL:
            return error_of(status, detail_of(url, status, body))
        return self._failure(url, status, body)

    def _failure(self, url: str, status: int, body: bytes) -> HeliosError:
        if status not in (Overloaded.status, Unavailable.status):
            self.shun(url)
        if not status:
            return Unavailable(f"the graph worker at {url} does not answer")
        kind = Overloaded if status == Overloaded.status else Unavailable
        return kind(f"the graph worker at {url} says: {detail_of(url, status, body)}")


def _fields_for(scope: Scope, generation_id: int) -> list[tuple[bytes, bytes]]:
    return [(b"accept", scope["fields"].get(b"accept", b"*/*")), (GENERATION_FIELD, b"%d" % generation_id)]


def _why_not(peers: Iterable[Peer]) -> str | None:
    return why_no_set(Standing(peer.shard, peer.graph_shards, peer.ready, []) for peer in peers)
