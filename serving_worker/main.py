"""The `helios-serving-worker` command."""

import logging
import sys
from typing import Any

import click

from helios import limits
from helios.process import lifeline
from helios.process.commands import run_command
from helios.process.cores import default_readers
from helios.process.heap import reuse_freed_memory
from helios.process.listening import open_endpoint
from helios.process.logs import configure_logs
from helios.process.options import cache_option, option, readers_option, role_options
from helios.process.role import worker_id
from helios.process.signals import exit_on_signals
from serving_worker.family import Family

_ADDRESS = ("host", "port", "advertise", "insecure", "tls_cert", "tls_key", "front_fd")


@click.command()
@role_options(default_port=8080)
@option(
    "--shard",
    "The shard to serve. Workers of one shard are its replicas.",
    type=click.IntRange(0, limits.MAX_SHARDS - 1),
    default=0,
)
@readers_option
@cache_option
def command(shard: int, readers: int | None, cache_mb: int, lifeline_fd: int | None, **options: Any) -> None:
    """Keep one shard's samples of the graph in GRAPH, and answer every HTTP route."""
    if lifeline_fd is not None:
        lifeline.hold(lifeline_fd)
    exit_on_signals()
    endpoint = open_endpoint(**{name: options.pop(name) for name in _ADDRESS})
    name = worker_id("serving", options["id"], endpoint)
    configure_logs(name, options["log_format"], logging.WARNING)
    reuse_freed_memory()
    sys.exit(Family(name, endpoint, readers or default_readers(), shard, cache_mb, options).run())


def main() -> None:
    run_command(command)


if __name__ == "__main__":
    main()
