import asyncio

from aiohttp import web
from aiohttp.test_utils import RawTestServer

import helios
from helios.client.calls import Request


def test_long_calls_leave_the_async_client_connections_for_samples():
    async def check():
        arrived, may_end = asyncio.Semaphore(0), asyncio.Event()

        async def handle(request):
            if request.path == "/walks":
                arrived.release()
                await may_end.wait()
            return web.Response()

        async with RawTestServer(handle) as server:
            url = f"http://127.0.0.1:{server.port}"
            async with helios.AsyncClient(url) as client:
                walk = Request("GET", url, "/walks", {}, None, 60, work_s=300)
                walks = asyncio.gather(*(client._request(walk) for _ in range(120)))
                for _ in range(100):  # as many as a session has connections
                    await arrived.acquire()
                sample = await client._request(Request("GET", url, "/sample", {}, None, 5))
                may_end.set()
                assert {reply.status for reply in (sample, *await walks)} == {200}

    asyncio.run(check())
