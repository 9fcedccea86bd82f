"""A graph worker's threads and queues."""

import asyncio
import threading

import pytest

from graph_worker.lanes import Lane
from helios.errors import Overloaded


async def through(lane, work, on_cancel=lambda: None):
    async with lane.turn():
        return await lane.run(work, on_cancel)


async def settled(*calls):
    tasks = [asyncio.create_task(call) for call in calls]
    for _ in range(10):
        await asyncio.sleep(0)
    return tasks


def test_its_threads_run_together_and_the_queue_is_bounded():
    async def check():
        lane, go, both = Lane("pushes", 2, 2, 60), threading.Event(), threading.Barrier(2)
        tasks = await settled(*(through(lane, lambda: go.wait(60) and both.wait(60)) for _ in range(4)))
        with pytest.raises(Overloaded, match="4 pushes are running or waiting"):
            await through(lane, int)
        go.set()
        assert sorted(await asyncio.gather(*tasks)) == [0, 0, 1, 1]
        with pytest.raises(ZeroDivisionError):
            await through(lane, lambda: 1 / 0)
        assert (lane.running, lane.waiting) == (0, 0)

    asyncio.run(check())


def test_cancelled_work_keeps_its_thread_if_it_has_begun_and_else_never_runs():
    async def check():
        lane, go, seen = Lane("pushes", 1, 2, 0.05), threading.Event(), []
        tasks = await settled(
            through(lane, lambda: go.wait(60), lambda: seen.append("told")),
            through(lane, lambda: seen.append("ran")),
        )
        for task in tasks:
            task.cancel()
        with pytest.raises(Overloaded, match="kept every thread"):
            await through(lane, int)
        go.set()
        await asyncio.wait(tasks)
        assert await through(lane, lambda: seen) == ["told"]

    asyncio.run(check())
