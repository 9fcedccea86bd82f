"""Streams this graph shard's changes to each watcher. A serving worker joins the streams of all shards."""

import asyncio
import time
from contextlib import suppress

from starlette.types import Receive, Scope, Send

from graph_worker.embeddings.versions import Versions, version_named_in
from graph_worker.embeddings.watcher import Watcher
from helios import limits
from helios.errors import HeliosError, InvalidInput, NotFound, Overloaded
from helios.web import events
from helios.web.embedding_requests import Watched, read_watch
from helios.web.protocol import ENDLESS
from helios.web.requests import while_connected
from helios.web.seed_requests import JSON, content_type_for

_POLL_S = 0.005
_POLLS_A_SECOND = 2_000  # of all watchers together


class Watches:
    def __init__(self, versions: Versions) -> None:
        self._versions = versions
        self.open = self.rows_sent = 0

    async def watch(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        scope[ENDLESS], fields, watched = True, scope["fields"], read_watch(scope["query_string"])
        runner = self._versions.newest(name, version_named_in(fields))
        if self.open >= limits.MAX_WATCHERS:
            raise Overloaded(f"{limits.MAX_WATCHERS} watches are open, which is as many as it takes")
        watcher = Watcher(runner.outputs, watched.above, from_start=events.RESUME_FIELD in fields)
        version_id, as_json = runner.version.id, content_type_for(fields) is JSON
        del runner  # a watch outlasts it, and must not keep its memory
        self.open += 1
        try:
            with suppress(InvalidInput):  # the client has gone
                async with while_connected(receive):
                    for _ in watcher.survey():
                        await asyncio.sleep(0)
                    await send(events.stream_start())
                    try:
                        await self._follow(name, version_id, watcher, watched, as_json, send)
                    except HeliosError as error:
                        reason = NotFound(f"the model {name!r} was removed") if error.status == 404 else error
                        await send(events.stream_part(events.error_event(reason), is_last=True))
        finally:
            self.open -= 1

    async def _follow(
        self, name: str, version_id: int, watcher: Watcher, watched: Watched, as_json: bool, send: Send
    ) -> None:
        """`send` waits for a slow watcher, while the tables go on to later values."""
        due_s = time.monotonic() + events.KEEP_ALIVE_S

        async def pause(seconds: float) -> None:
            nonlocal due_s
            await asyncio.sleep(seconds)
            if time.monotonic() >= due_s:
                await send(events.stream_part(events.KEEP_ALIVE))
                due_s = time.monotonic() + events.KEEP_ALIVE_S

        while True:
            runner = self._versions.newest(name, version_id)
            version_id, pages = runner.version.id, watcher.pages(runner.outputs)
            del runner
            for rows in pages:
                if rows is not None:
                    self.rows_sent += len(rows.id)
                    await send(events.stream_part(events.rows_event(rows, as_json, watched.string_ids)))
                await pause(0)
            await pause(max(_POLL_S, self.open / _POLLS_A_SECOND))
