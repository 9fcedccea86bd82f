"""Lets concurrent requests share one expensive call."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from helios.errors import HeliosError, InvalidInput, Overloaded

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WAITING = 4_096


class Batcher(Generic[Item, Result]):
    """A lone request runs at once. Those that arrive meanwhile run together next, up to a total weight."""

    def __init__(self, run: Callable[[list[Item]], Awaitable[list[Result]]], max_weight: int) -> None:
        self._run, self._max_weight = run, max_weight
        self._waiting: deque[tuple[Item, int, asyncio.Future[Result]]] = deque()
        self._running: asyncio.Task[None] | None = None

    async def submit(self, item: Item, weight: int) -> Result:
        if len(self._waiting) >= MAX_WAITING:
            raise Overloaded("too many requests are waiting on this worker")
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, weight, future))
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._drain())
        return await future

    async def _drain(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft()]
            room = self._max_weight - batch[0][1]
            while self._waiting and (room := room - self._waiting[0][1]) >= 0:
                batch.append(self._waiting.popleft())
            if batch := [entry for entry in batch if not entry[2].cancelled()]:
                await self._settle(batch)

    async def _settle(self, batch: list[tuple[Item, int, asyncio.Future[Result]]]) -> None:
        try:
            results = await self._run([item for item, _, _ in batch])
        except Exception as error:
            # One request's fault must not fail the others, so each is tried alone.
            alone = len(batch) > 1 and (isinstance(error, InvalidInput) or type(error) is HeliosError)
            for entry in batch:
                if alone:
                    await self._settle([entry])
                elif not entry[2].done():
                    entry[2].set_exception(error)
            return
        for (_, _, future), result in zip(batch, results, strict=True):
            if not future.done():
                future.set_result(result)
