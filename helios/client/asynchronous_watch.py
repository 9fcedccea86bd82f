"""What `AsyncClient.watch` returns."""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from typing import Any, Self

import aiohttp
from yarl import URL

from helios.client.calls import Call, Reply, Request
from helios.client.watching import Watching
from helios.outputs import Embeddings
from helios.web.events import LOST_S

Requester = Callable[[Request], Awaitable[Reply]]


class AsyncWatch:
    """An asynchronous iterator of `Embeddings`. It begins when it is awaited, entered or first read.

    Example:
        async with client.watch("risk", above=0.9) as changes:
            async for batch in changes:
                print(batch.vertex, batch.id, batch.values)

    A read that is cancelled, as by a timeout, loses nothing.
    """

    def __init__(
        self,
        watching: Watching,
        run: Callable[[Call[None], Requester], Awaitable[None]],
        request: Requester,
        session: Callable[[], aiohttp.ClientSession],
    ) -> None:
        self._watching, self._run, self._plain_request, self._session = watching, run, request, session
        self._response: aiohttp.ClientResponse | None = None
        self._step: asyncio.Task[None] | None = None
        self._has_begun = self._is_closed = False

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Embeddings:
        while not self._is_closed:
            if self._watching.batches:
                return self._watching.batches.popleft()
            await self._advance()
        raise StopAsyncIteration

    async def close(self) -> None:
        """Ends the watch, as leaving an `async with` block does. A loop over it in another task then ends."""
        self._is_closed = True
        if step := self._step:
            step.cancel()
            await asyncio.gather(step, return_exceptions=True)
        self._hang_up()

    async def __aenter__(self) -> Self:
        try:
            while not (self._has_begun or self._is_closed):
                await self._advance()
        except asyncio.CancelledError:  # nobody has it to close
            await self.close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __del__(self) -> None:
        self._hang_up()

    async def _advance(self) -> None:
        """A step is a task, so that it goes on when its caller is cancelled, and ends when the watch is closed."""
        step = self._step = self._step or asyncio.create_task(self._take_step())
        await asyncio.wait([step])
        if self._step is step:
            self._step = None
        if step.cancelled() or step.exception():
            await self.close()
            if not step.cancelled():
                step.result()

    async def _take_step(self) -> None:
        watching = self._watching
        if chore := watching.chore() if self._has_begun else watching.begin():
            await self._run(chore, self._request)
            self._has_begun = True
            return
        assert self._response
        try:
            async with asyncio.timeout(LOST_S):
                data = await self._response.content.readany()
        except (aiohttp.ClientError, TimeoutError):
            data = b""
        watching.take(data)

    async def _request(self, request: Request) -> Reply:
        if request.target != self._watching.target:
            return await self._plain_request(request)
        self._hang_up()
        try:
            async with asyncio.timeout(request.timeout_s):
                self._response = response = await self._session().get(
                    URL(request.url + request.target, encoded=True),
                    headers=request.headers | self._watching.headers,
                    allow_redirects=False,
                    timeout=aiohttp.ClientTimeout(sock_connect=2.0),
                )
                return Reply(response.status, b"" if response.status == 200 else await response.read())
        except (aiohttp.ClientError, TimeoutError) as error:
            return Reply(0, (str(error) or "timed out").encode())

    def _hang_up(self) -> None:
        if self._response is not None:
            self._response.close()
        self._response = None
