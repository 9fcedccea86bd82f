"""`helios.Client`."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any, Self, TypeVar, Unpack

import urllib3

from helios.client import operations
from helios.client.calls import Call, Connection, Reply, Request
from helios.client.operations import LONG_WAIT_S, Prediction, query_path
from helios.errors import CorruptData
from helios.files.options import FilePath, LoadOptions, LoadProgress, LoadResult
from helios.sample import Sample
from helios.updates.batches import NameBatch
from helios.updates.writer import Batches, Writer
from helios.web.access import client_context
from helios.web.internal import HistoryPage
from helios.wire.catalog import Catalog
from helios.wire.envelope import Decoder
from helios.wire.messages import Placed, decode_history

T = TypeVar("T")

_CONNECT_S = 2.0
_decode_page: Decoder[HistoryPage] = Decoder(HistoryPage, "a page of history")


class Client(Writer[int]):
    """Talks to a running graph. Threads may share one. Writes return once they are durable.

    `url` and `token` default to HELIOS_URL and HELIOS_TOKEN. A request that fails on the way is tried
    again, on any worker, for `timeout_s`.
    """

    def __init__(self, url: str | None = None, *, token: str | None = None, timeout_s: float = 30.0) -> None:
        self._connection = Connection(url, token, timeout_s)
        self._pools: dict[tuple[int, str], urllib3.HTTPConnectionPool] = {}

    def sample(self, query: str, seeds: Any, *, disjoint: bool = False) -> Sample:
        """With `disjoint`, each seed gets its own copy of its vertices."""
        return self._run(operations.sample(self._connection, query, seeds, disjoint))

    def predict(
        self,
        model: str,
        seeds: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        timeout_ms: float = 1000,
        allow_pending: bool = False,
    ) -> Prediction:
        """`seeds` is a column, or for a model of pairs, one for each role."""
        return self._run(
            operations.predict(self._connection, model, seeds, inputs, timeout_ms, allow_pending)
        )

    def load(self, path: FilePath, **options: Unpack[LoadOptions]) -> LoadResult:
        """As `helios load`: returns once the rows are visible."""
        return self._load(path, options)

    def barrier(self, *, timeout_s: float = LONG_WAIT_S) -> None:
        """Returns once every update accepted before the call, by any way in, shows in every answer."""
        return self._run(operations.barrier(self._connection, timeout_s))

    def status(self) -> dict[str, Any]:
        return self._admin("GET", "/v1/status")

    def queries(self) -> list[dict[str, Any]]:
        """The installed queries, each with its plan."""
        return self._admin("GET", "/v1/queries")["queries"]

    def install_query(self, name: str, query: str, *, timeout_s: float = LONG_WAIT_S) -> dict[str, Any]:
        """Returns once the query answers, history included."""
        return self._admin("PUT", query_path(name), {"query": query}, timeout_s)

    def remove_query(self, name: str) -> None:
        self._admin("DELETE", query_path(name))

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}}

    def _write(self, batches: Batches) -> int:
        return self._run(operations.write(self._connection, batches))

    def _load(
        self,
        paths: FilePath | list[str],
        options: LoadOptions,
        on_progress: Callable[[LoadProgress], None] | None = None,
    ) -> LoadResult:
        return self._run(operations.load(self._connection, paths, options, on_progress))

    def _admin(self, method: str, path: str, body: Any = None, timeout_s: float | None = None) -> Any:
        return self._run(operations.admin(self._connection, method, path, body, timeout_s))

    def _catalog(self) -> Catalog:
        return self._run(self._connection.catalog(fresh=True))

    def _history(self) -> Iterator[Placed]:
        """Every update that is in `history` now, at least once, with keys for IDs."""
        from helios.updates.checks import check_placed

        schema = self._catalog().schema
        positions = [0] * schema.partitions
        # An update written during the first round may have left its names in a partition already read.
        for names_only, partition in product((False, True), range(schema.partitions)):
            end = None
            while end is None or positions[partition] < end:
                target = f"/internal/history?partition={partition}&offset={positions[partition]}"
                page = _decode_page(self._run(self._connection.send("GET", target)))
                positions[partition], end = page.position, page.end if end is None else end
                for value in page.values:
                    try:
                        batches = [
                            section for section in decode_history(value) if not isinstance(section, Catalog)
                        ]
                        for batch in batches:
                            check_placed(schema, batch)
                    except CorruptData:
                        continue  # the samplers set it aside too
                    yield from (batch for batch in batches if not names_only or isinstance(batch, NameBatch))

    def _run(self, call: Call[T]) -> T:
        result: object = None
        try:
            while True:
                wanted = call.send(result)
                if isinstance(wanted, Request):
                    result = self._request(wanted)
                elif isinstance(wanted, float):
                    time.sleep(wanted)
                else:
                    result = next(wanted, None)
        except StopIteration as end:
            return end.value

    def _request(self, request: Request) -> Reply:
        key = os.getpid(), request.url  # a forked child must not read its parent's sockets
        if key not in self._pools:
            tls = {"ssl_context": client_context()} if request.url.startswith("https") else {}
            self._pools[key] = urllib3.connection_from_url(request.url, maxsize=64, **tls)
        prefix = "".join(request.url.split("://")[1].partition("/")[1:])
        try:
            response = self._pools[key].urlopen(
                request.method,
                prefix + request.target,
                request.body,
                request.headers,
                retries=False,
                redirect=False,
                assert_same_host=False,
                timeout=urllib3.Timeout(connect=min(_CONNECT_S, request.timeout_s), read=request.timeout_s),
            )
        except urllib3.exceptions.HTTPError as error:
            cause = error.__cause__ or error
            return Reply(0, str(getattr(cause, "strerror", None) or cause).encode())
        return Reply(response.status, response.data)
