"""The `helios-serving-worker` command."""

import asyncio
import sys
from typing import Any

import click

from helios import limits
from helios.cluster.presence import Presence
from helios.process.commands import run_command
from helios.process.compiling import jobs
from helios.process.options import cache_option, option, role_options
from helios.process.role import Role
from helios.web.metrics import expose
from serving_worker.http.public_routes import serving_app
from serving_worker.http.sample_routes import SampleRoutes
from serving_worker.service import ServingWorker

_GIL_TURN_S = 0.0005  # the longest that a request waits for a thread that is busy with updates


@click.command()
@role_options(default_port=8080)
@option(
    "--shard",
    "The shard to serve. Workers of one shard are its replicas.",
    type=click.IntRange(0, limits.MAX_SHARDS - 1),
    default=0,
)
@cache_option
def command(shard: int, cache_mb: int, **options: Any) -> None:
    """Keep one shard's samples of the graph in GRAPH, and answer every HTTP route."""
    with Role("serving", **options) as role:
        role.load_kernels(jobs.for_serving())
        catalog = role.wait_for_catalog()
        worker = ServingWorker(role, catalog, shard, cache_mb)
        worker.expose_metrics()
        # Before the follower's first turn: the barrier relies on a worker being heard before it catches up.
        presence = Presence(role.log, worker.describe, worker.roster)
        sys.setswitchinterval(_GIL_TURN_S)
        app = SampleRoutes(serving_app(worker), worker)
        expose("shortcuts_total", "Answers given without an ASGI task", lambda: app.shortcuts)
        role.run(
            app,
            worker.turn,
            before_closing=lambda: asyncio.to_thread(presence.leave),
            after_closing=worker.peers.close,
            shortcut=app.at_once,
        )


def main() -> None:
    run_command(command)


if __name__ == "__main__":
    main()
