"""`helios serve`."""

import logging
from typing import Any

import click

from helios.process.logs import configure_logs
from helios.process.options import (
    cache_option,
    checkpoint_option,
    graph_shards_option,
    option,
    process_options,
    readers_option,
    replace_queries_option,
    shards_option,
)
from helios.process.supervisor import Settings, Supervisor


@click.command()
@process_options(default_port=8080, log_format="text")
@option("--samplers", "The number of sampling workers.", type=click.IntRange(1, 256), default=1)
@shards_option
@option("--replicas", "The number of serving workers for each shard.", type=click.IntRange(1, 64), default=1)
@graph_shards_option
@readers_option
@cache_option
@replace_queries_option
@checkpoint_option
def serve(**options: Any) -> None:
    """Run and supervise every role for the graph that the file GRAPH describes."""
    settings = Settings(**options)
    configure_logs("serve", settings.log_format, logging.INFO)
    with Supervisor(settings) as supervisor:
        name = supervisor.catalog.schema.name
        logging.getLogger("helios.serve").info("starting %s", name)
        if supervisor.wait_until_ready():
            click.echo(f"{name} is ready at {supervisor.url}")
            supervisor.supervise()
