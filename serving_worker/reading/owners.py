"""Passes a request whole to a worker of the shard that owns all of its seeds, and its reply back untouched."""

from collections.abc import Callable
from functools import lru_cache

from starlette.types import Receive, Scope, Send

from helios.errors import TooLarge
from helios.web.gate import Fields
from helios.web.internal import PASSED_HEADER
from helios.web.parser_shortcut import Reply
from helios.web.passing import Destination, Passing, call_briefly, head_for
from serving_worker.peers import Peers, patience_s

_PASSED_HEADER = PASSED_HEADER.encode()


def was_passed(fields: Fields) -> bool:
    """Two workers whose catalogs differ could otherwise pass a request to and fro."""
    return _PASSED_HEADER in fields


class Owners:
    def __init__(self, peers: Peers, on_passed: Callable[[], None]) -> None:
        self._peers, self._on_passed = peers, on_passed
        self._owner = lru_cache(1024)(lambda url: Destination.at(url, {PASSED_HEADER: "1", **peers.headers}))

    def get(
        self, url: str, target: bytes, content_type: bytes, seeds: int, done: Callable[[Reply | None], None]
    ) -> None:
        """For a small reply, with no task. `done` is given None for anything else."""
        owner = self._owner(url)

        def finish(status: int, body: bytes | None) -> None:
            if not status:
                self._peers.shun(url)
            elif body is not None:
                self._on_passed()
            done(None if body is None else (content_type, body))

        head = b"GET %b%b HTTP/1.1\r\n%baccept: %b\r\n\r\n" % (
            owner.prefix,
            target,
            owner.lines,
            content_type,
        )
        call_briefly(owner.upstream, head, patience_s(seeds), finish)

    async def pass_on(
        self, shard: int, seeds: int, body: bytes | None, scope: Scope, receive: Receive, send: Send
    ) -> bool:
        """False if the client still needs a reply."""
        asked = [(b"accept", scope["fields"].get(b"accept", b"*/*"))]
        asked += [] if body is None else [(b"content-length", b"%d" % len(body))]
        for url in self._peers.replicas(shard):
            if not self._peers.is_shunned(url):
                owner = self._owner(url)
                request = head_for(scope, owner.fields + asked, owner.prefix) + (body or b"")
                passing = Passing(owner.upstream, request, True, scope, receive, send)
                if await passing.run((200, TooLarge.status), patience_s(seeds)):
                    if passing.status == 200:
                        self._on_passed()
                    return True
                if not passing.status:
                    self._peers.shun(url)
        return False
