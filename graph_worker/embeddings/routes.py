"""The routes of lookups and watches. They stand before Starlette, whose routing would cost more than a lookup."""

from collections.abc import Callable

from starlette.types import ASGIApp, Receive, Scope, Send

from graph_worker.embeddings.lookups import OWN_ROWS_PATH, Lookups
from graph_worker.embeddings.watches import Watches
from helios.errors import HeliosError, Overloaded
from helios.web.embedding_requests import CHANGES_PATH, EMBEDDINGS_PATH
from helios.web.gate import Fields
from helios.web.internal import check_graph, is_for_graph
from helios.web.metrics import expose
from helios.web.parser_shortcut import Reply
from helios.web.problems import problem_for


class EmbeddingRoutes:
    def __init__(
        self,
        rest: ASGIApp,
        lookups: Lookups,
        watches: Watches,
        graph_id: bytes,
        on_overload: Callable[[], None],
    ) -> None:
        self._rest, self._lookups, self._watches, self._graph_id = rest, lookups, watches, graph_id
        self._on_overload = on_overload

    def expose_metrics(self) -> None:
        watches = self._watches
        expose("lookup_seconds", "The time to build an answer of embeddings", self._lookups.latency)
        expose("watchers", "Open watches", lambda: watches.open)
        expose("watched_rows_total", "Rows sent to watchers", lambda: watches.rows_sent)

    def shortcut(self, path: str, query_string: bytes, fields: Fields) -> Reply | None:
        if (named := EMBEDDINGS_PATH.fullmatch(path)) and is_for_graph(fields, self._graph_id):
            return self._lookups.at_once(named[1], query_string, fields)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope["method"], scope["path"]
        looking = EMBEDDINGS_PATH.fullmatch(path) if method in ("GET", "POST") else None
        watching = CHANGES_PATH.fullmatch(path) if method == "GET" else None
        if not (looking or watching or (method, path) == ("POST", OWN_ROWS_PATH)):
            return await self._rest(scope, receive, send)
        try:
            check_graph(scope["fields"], self._graph_id)
            if looking:
                await self._lookups.answer(looking[1], scope, receive, send)
            elif watching:
                await self._watches.watch(watching[1], scope, receive, send)
            else:
                await self._lookups.own_rows(scope, receive, send)
        except HeliosError as error:
            if isinstance(error, Overloaded):
                self._on_overload()
            await problem_for(error)(scope, receive, send)
