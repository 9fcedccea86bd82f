"""The keeper process. It follows the log, writes the cache, and answers what the readers pass to it."""

import asyncio
import os
import signal
import sys
import threading
from typing import Any

from helios.cluster.presence import Presence
from helios.process.compiling import jobs
from helios.process.listening import Endpoint
from helios.process.role import Role
from helios.process.scheduling import make_way
from serving_worker.http.public_routes import serving_app
from serving_worker.http.sample_routes import SampleRoutes
from serving_worker.service import ServingWorker
from serving_worker.shared.memory import SharedMemory

_GIL_TURN_S = 0.0005  # the longest that a request waits for a thread that is busy with updates


def run_keeper(
    memory: SharedMemory, endpoint: Endpoint, shard: int, cache_mb: int, options: dict[str, Any]
) -> None:
    make_way()
    parent = os.getppid()
    with Role("serving", endpoint=endpoint, **options) as role:
        role.load_kernels(jobs.for_serving())
        catalog = role.wait_for_catalog()
        worker = ServingWorker(role, catalog, shard, cache_mb, memory)
        worker.expose_metrics()
        # Before the follower's first turn: the barrier relies on a worker being heard before it catches up.
        presence = Presence(role.log, worker.describe, worker.roster)
        threading.Thread(target=worker.publisher.keep_renewing, name="lease", daemon=True).start()
        threading.Thread(
            target=worker.models.keep_up, args=[role.stopping], name="models", daemon=True
        ).start()
        sys.setswitchinterval(_GIL_TURN_S)

        async def leave() -> None:
            worker.publisher.withdraw()
            os.kill(parent, signal.SIGTERM)  # which stops the readers, if this process alone was told to stop
            await asyncio.to_thread(presence.leave)

        role.run(
            SampleRoutes(serving_app(worker), worker),
            worker.turn,
            before_closing=leave,
            after_closing=worker.peers.close,
        )
