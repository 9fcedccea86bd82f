"""Passes lookups and watches of a whole-graph model on to graph workers. Readers and the keeper share it."""

import asyncio
from contextlib import suppress
from functools import partial

from starlette.types import Receive, Scope, Send

from helios.errors import HeliosError, InvalidInput
from helios.web.changes import send_changes
from helios.web.embedding_requests import first_id, read_watch, whole_graph_model
from helios.web.gate import Fields
from helios.web.graph_workers import GraphWorkers
from helios.web.paced_sending import send_body
from helios.web.parser_shortcut import Later, Reply
from helios.web.problems import problem_for
from helios.web.protocol import ENDLESS
from helios.web.requests import while_connected
from helios.web.seed_requests import content_type_for
from helios.wire.catalog import Catalog

_WHAT = "lookups and watches"
_FEW_IDS_BYTES = 8 << 10  # the answer to a longer request may be too large to hold whole


class EmbeddingRoutes:
    def __init__(self, workers: GraphWorkers) -> None:
        self._workers = workers

    def small_lookup(
        self, catalog: Catalog, name: str, query_string: bytes, body: bytes | None, fields: Fields
    ) -> Later:
        """It gives None for anything but a small answer from the first worker, and `look_up` then sees to it."""
        version, url = whole_graph_model(catalog, name), self._urls(catalog, query_string, body)[0]
        target = b"/v1/models/%b/embeddings?%b" % (name.encode(), query_string)
        return partial(self._workers.ask_briefly, url, version.id, target, body, content_type_for(fields))

    async def look_up(
        self, catalog: Catalog, name: str, body: bytes | None, scope: Scope, receive: Receive, send: Send
    ) -> None:
        query_string = scope["query_string"]
        try:
            if body is not None and len(body) + len(query_string) <= _FEW_IDS_BYTES:
                small: asyncio.Future[Reply | None] = asyncio.get_running_loop().create_future()
                ask = self.small_lookup(catalog, name, query_string, body, scope["fields"])
                ask(lambda reply: None if small.cancelled() else small.set_result(reply))
                if reply := await small:
                    return await send_body(reply[0], bytes(reply[1]), scope, receive, send)
            version, urls = whole_graph_model(catalog, name), self._urls(catalog, query_string, body)
            await self._workers.pass_to(urls, version.id, body, scope, receive, send)
        except HeliosError as error:
            await problem_for(error)(scope, receive, send)

    async def watch(self, catalog: Catalog, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        scope[ENDLESS] = True
        with suppress(InvalidInput):  # the client has gone
            async with while_connected(receive):
                try:
                    version = whole_graph_model(catalog, name)
                    read_watch(scope["query_string"])
                    async with self._workers.changes(version.id, scope, _WHAT) as shards:
                        await send_changes(shards, self._workers.is_passed_over, send)
                except HeliosError as error:
                    await problem_for(error)(scope, receive, send)

    def _urls(self, catalog: Catalog, query_string: bytes, body: bytes | None) -> list[str]:
        return self._workers.for_seeds(partial(first_id, catalog.schema, query_string, body), _WHAT)
