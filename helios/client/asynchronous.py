"""`helios.AsyncClient`: the same operations as `helios.Client`, driven by asyncio."""

import asyncio
import io
from collections.abc import Awaitable, Mapping
from functools import partial
from typing import Any, Self, TypeVar, Unpack
from weakref import WeakSet

import aiohttp
from yarl import URL

from helios.client import operations
from helios.client.asynchronous_watch import AsyncWatch, Requester
from helios.client.calls import Call, Connection, Reply, Request
from helios.client.operations import LONG_WAIT_S, Prediction, model_path, query_path
from helios.client.watching import Watching
from helios.files.options import FilePath, LoadOptions, LoadResult
from helios.outputs import Embeddings
from helios.sample import Sample
from helios.updates.writer import Batches, Writer
from helios.walks import Walks
from helios.web.access import client_context

T = TypeVar("T")


class AsyncClient(Writer[Awaitable[int]]):
    """`Client` for asyncio, with the same arguments and methods. Await every method, the writes too.

    Example:
        async with helios.AsyncClient("http://127.0.0.1:8080") as client:
            await client.add_edges("Click", ["u1", "u1"], [20, 21])
            await client.barrier()
            sample = await client.sample("recommend", ["u1"])

    Use it on one event loop, and close it. `help(helios.Client)` gives each method's arguments and errors.

    Args:
        url: Any serving worker. The default is HELIOS_URL, or else http://127.0.0.1:8080.
        token: The bearer token, if the service needs one. The default is HELIOS_TOKEN.
        timeout_s: How long a request that fails on the way is tried again, on any worker.
    """

    def __init__(self, url: str | None = None, *, token: str | None = None, timeout_s: float = 30.0) -> None:
        self._connection = Connection(url, token, timeout_s)
        self._sessions: dict[str, aiohttp.ClientSession] = {}
        self._watches: WeakSet[AsyncWatch] = WeakSet()

    async def sample(self, query: str, seeds: Any, *, disjoint: bool = False) -> Sample:
        """Gets a `Sample` of the seeds' current neighborhoods for the named query. See `Client.sample`."""
        return await self._run(operations.sample(self._connection, query, seeds, disjoint))

    async def walks(self, query: str, seeds: Any, *, start: Any = None, salt: int | None = None) -> Walks:
        """Gets random `Walks` from the seeds for the named query. See `Client.walks`."""
        return await self._run(operations.walks(self._connection, query, seeds, start, salt))

    async def predict(
        self,
        model: str,
        seeds: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        timeout_ms: float = 1000,
        allow_pending: bool = False,
    ) -> Prediction:
        """Runs a served model on each seed's current sample, for a `Prediction`. See `Client.predict`."""
        return await self._run(
            operations.predict(self._connection, model, seeds, inputs, timeout_ms, allow_pending)
        )

    async def embeddings(self, name: str, ids: Any, vertex: str | None = None) -> Embeddings:
        """Gets a whole-graph model's latest outputs for the IDs, as `Embeddings`. See `Client.embeddings`."""
        return await self._run(operations.embeddings(self._connection, name, ids, vertex))

    def watch(self, name: str, above: float | None = None) -> AsyncWatch:
        """Follows a whole-graph model's outputs, for `async for`. See `Client.watch`.

        The watch has begun once you have awaited the result, or entered it with `async with`.
        """
        watching = Watching(self._connection, name, above)
        watch = AsyncWatch(watching, self._run, self._request, partial(self._session, "watches"))
        self._watches.add(watch)
        return watch

    async def load(self, path: FilePath, **options: Unpack[LoadOptions]) -> LoadResult:
        """Loads a file, and returns a `LoadResult` once its rows show in answers. See `Client.load`."""
        return await self._run(operations.load(self._connection, path, options))

    async def barrier(self, *, timeout_s: float = LONG_WAIT_S) -> None:
        """Waits until every update accepted so far shows in every answer. See `Client.barrier`."""
        return await self._run(operations.barrier(self._connection, timeout_s))

    async def status(self) -> dict[str, Any]:
        """Returns the graph's health as a dict. See `Client.status`."""
        return await self._admin("GET", "/v1/status")

    async def queries(self) -> list[dict[str, Any]]:
        """Returns a dict for each installed query. See `Client.queries`."""
        return (await self._admin("GET", "/v1/queries"))["queries"]

    async def install_query(self, name: str, query: str, *, timeout_s: float = LONG_WAIT_S) -> dict[str, Any]:
        """Installs or replaces a query, and returns its plan once it answers. See `Client.install_query`."""
        return await self._admin("PUT", query_path(name), {"query": query}, timeout_s)

    async def remove_query(self, name: str) -> None:
        """Removes the query called `name`, and frees its samples. See `Client.remove_query`."""
        await self._admin("DELETE", query_path(name))

    async def models(self) -> list[dict[str, Any]]:
        """Lists the models of both kinds. See `Client.models`."""
        return (await self._admin("GET", "/v1/models"))["models"]

    async def install_model(
        self, name: str, path: FilePath, *, timeout_s: float = LONG_WAIT_S, **keys: Any
    ) -> dict[str, Any]:
        """Installs or replaces a model, and describes it once it answers. See `Client.install_model`."""
        return await self._run(operations.install_model(self._connection, name, path, keys, timeout_s))

    async def remove_model(self, name: str) -> None:
        """Removes the model called `name` from every worker. See `Client.remove_model`."""
        await self._admin("DELETE", model_path(name))

    async def close(self) -> None:
        """Closes the connections and the watches, as leaving an `async with` block does."""
        for watch in list(self._watches):
            await watch.close()
        sessions, self._sessions = self._sessions, {}
        for session in sessions.values():
            await session.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_sessions", "_watches")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _sessions={}, _watches=WeakSet())

    def _write(self, batches: Batches) -> Awaitable[int]:
        return self._run(operations.write(self._connection, batches))

    async def _admin(self, method: str, path: str, body: Any = None, timeout_s: float | None = None) -> Any:
        return await self._run(operations.admin(self._connection, method, path, body, timeout_s))

    async def _run(self, call: Call[T], request: Requester | None = None) -> T:
        result: object = None
        try:
            while True:
                wanted = call.send(result)
                if isinstance(wanted, Request):
                    result = await (request or self._request)(wanted)
                elif isinstance(wanted, float):
                    await asyncio.sleep(wanted)
                else:  # reading a file and encoding batches would block the loop
                    result = await asyncio.to_thread(next, wanted, None)
        except StopIteration as end:
            return end.value

    async def _request(self, request: Request) -> Reply:
        if not request.work_s:
            return await self._exchange(request)
        patient = request._replace(timeout_s=request.timeout_s + request.work_s)
        reply = asyncio.create_task(self._exchange(patient))
        try:
            while not (await asyncio.wait([reply], timeout=request.timeout_s))[0]:
                probed = await self._exchange(request.probe)
                if not (probed.status or reply.done()):
                    return probed
            return reply.result()
        finally:
            reply.cancel()

    def _session(self, use: str) -> aiohttp.ClientSession:
        """Long calls and watches have their own, since they could hold all of a session's connections."""
        if use not in self._sessions:
            connector = aiohttp.TCPConnector(
                ssl=client_context() or True, limit=0 if use == "watches" else 100
            )
            self._sessions[use] = aiohttp.ClientSession(connector=connector)
        return self._sessions[use]

    async def _exchange(self, request: Request) -> Reply:
        try:
            async with self._session("long" if request.work_s else "short").request(
                request.method,
                URL(request.url + request.target, encoded=True),
                data=io.BytesIO(request.body) if request.body and len(request.body) >> 20 else request.body,
                headers=request.headers,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(
                    sock_connect=2.0, sock_read=request.timeout_s, total=2 * request.timeout_s
                ),
            ) as response:
                return Reply(response.status, await response.read())
        except (aiohttp.ClientError, TimeoutError) as error:
            return Reply(0, (str(error) or "timed out").encode())
