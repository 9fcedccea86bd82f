"""The `helios-graph-worker` command."""

import asyncio
from typing import Any

import click

from graph_worker.routes import graph_app
from graph_worker.service import GraphWorker
from helios import limits
from helios.cluster.presence import Presence
from helios.errors import InvalidInput
from helios.process.commands import run_command
from helios.process.options import checkpoint_option, graph_shards_option, option, role_options
from helios.process.role import Role
from helios.process.scheduling import give_way, make_way

_NICENESS = 10  # a tenth of a core that another process wants: any less, and its heartbeats would be late


@click.command()
@role_options(default_port=0)
@option(
    "--shard",
    "The graph shard to hold. Workers of one graph shard are its replicas.",
    type=click.IntRange(0, limits.MAX_SHARDS - 1),
    default=0,
)
@graph_shards_option
@checkpoint_option
def command(shard: int, graph_shards: int, checkpoint_seconds: float, **options: Any) -> None:
    """Answer the walks and PageRank queries of the graph in GRAPH, and keep its embeddings fresh."""
    if shard >= graph_shards:
        raise InvalidInput(f"--shard {shard} must be less than --graph-shards, which is {graph_shards}")
    make_way()
    with Role("graph", **options) as role:
        worker = GraphWorker(role, role.wait_for_catalog(), shard, graph_shards, checkpoint_seconds)
        worker.expose_metrics()
        give_way(_NICENESS)
        # Before the follower's first turn: the barrier relies on a worker being heard before it catches up.
        presence = Presence(role.log, worker.describe, worker.roster)
        app = graph_app(worker)
        role.run(app, worker.turn, lambda: asyncio.to_thread(presence.leave), shortcut=app.shortcut)
        worker.finish()  # not after a fault, which may have left the store half changed


def main() -> None:
    run_command(command)


if __name__ == "__main__":
    main()
