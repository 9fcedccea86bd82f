"""Joins the changes of every graph shard into one watcher's stream, at the watcher's pace."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from starlette.types import Send

from helios.errors import Unavailable
from helios.web import events
from helios.web.passing import Exchange
from helios.web.upstream import Upstream


class ShardChanges(Exchange):
    """One graph worker's stream. It is not read while much of it is waiting, so the worker skips to later values."""

    def __init__(self, url: str, upstream: Upstream, request: bytes, is_at_work: Callable[[], bool]) -> None:
        self.url, self._splitter, self._is_ended = url, events.Splitter(), False
        super().__init__(upstream, request, is_at_work)

    async def begin(self, patience_s: float) -> tuple[int, bytes]:
        """The status, and the body of a refusal. After a 200, no change is missed."""
        await self._until(lambda: self._call.status != 0, patience_s)
        self._heard_s = time.monotonic()
        if self._call.status == 200:
            return 200, b""
        self._is_ended = True  # by `fetch`, after which the connection may be another request's
        return await self.fetch(patience_s)

    def report_to(self, news: asyncio.Event) -> None:
        self._news = news

    def take(self) -> list[bytes]:
        """The events that have come. If the worker is lost, the last of them says so."""
        call = self._call
        if call.has_body:
            self._heard_s = time.monotonic()
        found = self._splitter.events_in(call.take_body()) if call.has_body else []
        if call.is_closed or call.is_complete or time.monotonic() - self._heard_s > events.LOST_S:
            found.append(events.error_event(Unavailable(f"the graph worker at {self.url} was lost")))
        return found

    def close(self) -> None:
        if not self._is_ended:
            self._call.hang_up()


async def send_changes(shards: list[ShardChanges], is_passed_over: Callable[[str], bool], send: Send) -> None:
    """Until one shard's stream ends, since a watch that went on without it would miss changes in silence."""
    news = asyncio.Event()
    await send(events.stream_start())
    await send(events.stream_part(events.BEGUN))
    while True:
        news.clear()
        for shard in shards:
            shard.report_to(news)
            found = shard.take()
            if is_passed_over(shard.url):
                reason = f"the graph worker at {shard.url} has stopped sending heartbeats"
                found.append(events.error_event(Unavailable(reason)))
            for event in found:
                await send(events.stream_part(event, is_last=events.is_error(event)))
                if events.is_error(event):
                    return
        with suppress(TimeoutError):
            async with asyncio.timeout(events.KEEP_ALIVE_S):
                await news.wait()
