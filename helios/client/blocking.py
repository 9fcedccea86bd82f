"""`helios.Client`."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any, Self, TypeVar, Unpack
from weakref import WeakSet

import urllib3

from helios.client import operations
from helios.client.blocking_watch import Requester, Watch
from helios.client.calls import Call, Connection, Reply, Request
from helios.client.line import Lines
from helios.client.operations import LONG_WAIT_S, Prediction, model_path, query_path
from helios.client.patience import PlainConnection, TlsConnection, patience
from helios.client.watching import Watching
from helios.errors import CorruptData
from helios.files.options import FilePath, LoadOptions, LoadProgress, LoadResult
from helios.outputs import Embeddings
from helios.sample import Sample
from helios.updates.batches import NameBatch
from helios.updates.writer import Batches, Writer
from helios.walks import Walks
from helios.web.access import client_context
from helios.web.internal import HistoryPage
from helios.wire.catalog import Catalog
from helios.wire.envelope import Decoder
from helios.wire.messages import Placed, decode_history

T = TypeVar("T")

_CONNECT_S = 2.0
_SENT_AT_ONCE_BYTES = 64 << 10
_decode_page: Decoder[HistoryPage] = Decoder(HistoryPage, "a page of history")


class Client(Writer[int]):
    """Writes to and reads from a running graph, over HTTP. Threads may share one client.

    Example:
        with helios.Client("http://127.0.0.1:8080") as client:
            client.add_edges("Click", ["u1", "u1"], [20, 21])
            client.barrier()  # waits until the edges show in answers
            sample = client.sample("recommend", ["u1"])

    A write returns once it is durable, and shows in answers a little later. Any method that sends a request
    can raise `Unavailable`, or a `HeliosError` if the token is missing or does not allow the call. A pickled
    client connects anew, and the pickle holds its token.

    Args:
        url: Any serving worker. The default is HELIOS_URL, or else http://127.0.0.1:8080.
        token: The bearer token, if the service needs one. The default is HELIOS_TOKEN.
        timeout_s: How long a request that fails on the way is tried again, on any worker.

    Raises:
        InvalidInput: The URL or the token is malformed. Nothing connects until the first call.
    """

    def __init__(self, url: str | None = None, *, token: str | None = None, timeout_s: float = 30.0) -> None:
        self._connection = Connection(url, token, timeout_s)
        self._pools: dict[tuple[int, str], urllib3.HTTPConnectionPool] = {}
        self._lines, self._watches = Lines(), WeakSet[Watch]()

    def sample(self, query: str, seeds: Any, *, disjoint: bool = False) -> Sample:
        """Gets the current sampled neighborhood of each seed.

        Args:
            query: The name of an installed query.
            seeds: Up to 10,000 IDs of the vertices to start from. An unknown one has no neighbors.
            disjoint: Gives each seed its own copy of its vertices. Otherwise seeds share them. The
                answer of a `ppr` query is always disjoint.

        Returns:
            One `Sample` for all the seeds.

        Raises:
            NotFound: No query has this name.
            InvalidInput: A seed is not an ID of the query's seed type, the answer is too large, or the
                query gives walks.
        """
        return self._run(operations.sample(self._connection, query, seeds, disjoint))

    def walks(self, query: str, seeds: Any, *, start: Any = None, salt: int | None = None) -> Walks:
        """Gets random walks from each seed, on the graph as it is now.

        Args:
            query: The name of an installed query that has `.walks(n)`.
            seeds: Up to 10,000 IDs of the vertices to start from. An unknown one's walks end where they start.
            start: The time of an edge before the first: a date-time or a number in the graph's
                `time_unit`, or a column with one for each seed. The query must have `time`.
            salt: Replaces the graph's salt, and so draws other walks.

        Returns:
            One `Walks` for all the seeds.

        Raises:
            NotFound: No query has this name.
            InvalidInput: A seed, a time or the salt cannot be used, the walks would be too many, or the
                query gives samples.
        """
        return self._run(operations.walks(self._connection, query, seeds, start, salt))

    def predict(
        self,
        model: str,
        seeds: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        timeout_ms: float = 1000,
        allow_pending: bool = False,
    ) -> Prediction:
        """Runs a served model on the current sample of each seed.

        Args:
            model: The name of a model in the graph file.
            seeds: A column of IDs. For a model of pairs, a dict with one column for each role.
            inputs: The extra columns that the model was exported with, by name, one value a seed.
            timeout_ms: How long the service waits for parts of a sample that are still on their way.
            allow_pending: Predicts from an incomplete sample, without waiting.

        Returns:
            A `Prediction`, whose `outputs` have one row for each seed.

        Raises:
            NotFound: No model has this name.
            InvalidInput: The seeds or inputs do not fit the model.
            Unavailable: A sample was still incomplete after `timeout_ms`.
        """
        return self._run(
            operations.predict(self._connection, model, seeds, inputs, timeout_ms, allow_pending)
        )

    def embeddings(self, name: str, ids: Any, vertex: str | None = None) -> Embeddings:
        """Gets the latest outputs of a model that runs on the whole graph.

        Args:
            name: The name of the model.
            ids: Up to 10,000 IDs. One that is not in the graph gets zeros, with `present` false.
            vertex: The IDs' vertex type. It is needed only where several types have outputs.

        Returns:
            `Embeddings` with a row for each ID, in order, all from one version of the model.

        Raises:
            NotFound: No model has this name.
            InvalidInput: An ID or the vertex type does not fit the model, the answer is too large, or the
                model runs on samples.
        """
        return self._run(operations.embeddings(self._connection, name, ids, vertex), self._lines.exchange)

    def watch(self, name: str, above: float | None = None) -> Watch:
        """Follows the outputs of a model that runs on the whole graph. This needs the write token.

        A watcher that falls behind gets each vertex's latest value. After a worker or the connection is lost,
        the watch goes on by giving the current rows again.

        Args:
            name: The name of the model.
            above: Gives only rows whose greatest value is above this, or was until now.

        Returns:
            An iterator with one `Embeddings` for each batch of changes after this call has returned. Close
            it, from any thread, or use it in a `with` block.

        Raises:
            NotFound: No model has this name. The iterator raises it too, when the model is removed.
            InvalidInput: `above` is not a finite number, or the model runs on samples.
            Unavailable: The watch could not begin, or go on, within the client's `timeout_s`.
        """
        watch = Watch(Watching(self._connection, name, above), self._run, self._request)
        self._watches.add(watch)
        return watch

    def load(self, path: FilePath, **options: Unpack[LoadOptions]) -> LoadResult:
        """Loads a file as `helios load` does, and returns once its rows show in every answer.

        Args:
            path: A delimited text, JSON Lines, Parquet or Arrow file, or a folder of them.
            **options: The flags of `helios load`: `edge` or `vertex` names the rows' type. The others are
                `columns`, `map`, `time_unit`, `time`, `skip_bad_rows`, `refused_rows`, `delimiter`,
                `header`, `encoding`, `date_order` and `decimal`. docs/loading.md describes them.

        Returns:
            A `LoadResult`, which counts the rows that were loaded and refused.

        Raises:
            InvalidInput: The file is unreadable or ambiguous, or has a bad row and `skip_bad_rows` is
                off. The rows before that point stay loaded.
        """
        return self._load(path, options)

    def barrier(self, *, timeout_s: float = LONG_WAIT_S) -> None:
        """Waits until every update accepted before the call, from any writer, shows in every answer.

        Raises:
            Unavailable: That took more than `timeout_s` seconds. The updates are not lost.
        """
        return self._run(operations.barrier(self._connection, timeout_s))

    def status(self) -> dict[str, Any]:
        """Returns the graph's health as a dict.

        `ready` says whether everything is in service, `problems` lists what is wrong, and `stale_s` is how
        many seconds answers may lag behind writes. docs/http.md lists the other keys.
        """
        return self._admin("GET", "/v1/status")

    def queries(self) -> list[dict[str, Any]]:
        """Returns a dict for each installed query: `name`, `query`, `state`, `seed_type` and `hops`."""
        return self._admin("GET", "/v1/queries")["queries"]

    def install_query(self, name: str, query: str, *, timeout_s: float = LONG_WAIT_S) -> dict[str, Any]:
        """Installs or replaces a query, and waits until it answers from all the data written so far.

        Args:
            name: The name by which requests will ask for it.
            query: Its text, such as "g.V('User').outV('Click').sample(25)".
            timeout_s: How long to wait for it to be built.

        Returns:
            The query and its plan, like an item of `queries()`.

        Raises:
            InvalidInput: The text is not a valid query for this graph.
            Conflict: A served model uses the query that it would replace, it needs history that has been
                trimmed, or the graph has too many queries.
            Unavailable: The wait timed out. The build goes on.
        """
        return self._admin("PUT", query_path(name), {"query": query}, timeout_s)

    def remove_query(self, name: str) -> None:
        """Removes the query called `name`, and frees its samples.

        Raises:
            NotFound: No query has this name.
            Conflict: A served model uses it.
        """
        self._admin("DELETE", query_path(name))

    def models(self) -> list[dict[str, Any]]:
        """Lists the models of both kinds, each with its `name`, `state`, `kind`, `queries` and `problems`."""
        return self._admin("GET", "/v1/models")["models"]

    def install_model(
        self, name: str, path: FilePath, *, timeout_s: float = LONG_WAIT_S, **keys: Any
    ) -> dict[str, Any]:
        """Installs or replaces a model on every worker, and waits until it answers.

        Until then the old one answers. The same file with the same keys changes nothing.

        Example:
            client.install_model("ranker", "ranker.onnx", query="recommend")
            client.install_model("risk", "risk.onnx", window="0.1s")

        Args:
            name: The name by which requests will ask for it.
            path: A file of up to 256 MiB from `export_onnx` or `export_embedding`, on this machine.
            timeout_s: How long to wait for it to be built.
            **keys: As in the graph file's `[models.NAME]`: `query` or `queries` for a model of samples, and
                `window` and `publish` for a model of the whole graph.

        Returns:
            The model, like an item of `models()`.

        Raises:
            InvalidInput: The file is damaged, too large or refers to other files, or the keys do not fit it.
            Conflict: It was made for another graph or query or by a later release, or a worker cannot run it.
            Unavailable: The wait timed out. The build goes on.
        """
        return self._run(operations.install_model(self._connection, name, path, keys, timeout_s))

    def remove_model(self, name: str) -> None:
        """Removes the model called `name` from every worker.

        Raises:
            NotFound: No model has this name.
        """
        self._admin("DELETE", model_path(name))

    def close(self) -> None:
        """Closes the connections and the watches, as leaving a `with` block does."""
        for watch in list(self._watches):
            watch.close()
        self._lines.close()
        while self._pools:
            self._pools.popitem()[1].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_pools", "_lines", "_watches")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pools={}, _lines=Lines(), _watches=WeakSet())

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

    def _run(self, call: Call[T], request: Requester | None = None) -> T:
        result: object = None
        try:
            while True:
                wanted = call.send(result)
                if isinstance(wanted, Request):
                    result = (request or self._request)(wanted)
                elif isinstance(wanted, float):
                    time.sleep(wanted)
                else:
                    result = next(wanted, None)
        except StopIteration as end:
            return end.value

    def _request(self, request: Request) -> Reply:
        deadline = time.monotonic() + request.timeout_s + request.work_s

        def is_at_work() -> bool:
            return time.monotonic() < deadline and self._request(request.probe).status != 0

        with patience(is_at_work if request.work_s else None):
            return self._exchange(request)

    def _exchange(self, request: Request) -> Reply:
        key = os.getpid(), request.url  # a forked child must not read its parent's sockets
        if key not in self._pools:
            tls = {"ssl_context": client_context()} if request.url.startswith("https") else {}
            pool = urllib3.connection_from_url(request.url, maxsize=64, **tls)
            pool.ConnectionCls = TlsConnection if tls else PlainConnection
            self._pools[key] = pool
        prefix = "".join(request.url.split("://")[1].partition("/")[1:])
        is_upload = request.method == "PUT" and len(request.body or b"") > _SENT_AT_ONCE_BYTES
        # urllib3 sends the body under the timeout for connecting.
        send_s = request.timeout_s + request.work_s if is_upload else min(_CONNECT_S, request.timeout_s)
        try:
            response = self._pools[key].urlopen(
                request.method,
                prefix + request.target,
                request.body,
                request.headers,
                retries=False,
                redirect=False,
                assert_same_host=False,
                timeout=urllib3.Timeout(connect=send_s, read=request.timeout_s),
            )
        except urllib3.exceptions.HTTPError as error:
            cause = error.__cause__ or error
            return Reply(0, str(getattr(cause, "strerror", None) or cause).encode())
        return Reply(response.status, response.data)
