"""The options that `helios serve` and the role commands share. Each can be set in the environment too."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from helios import limits

Decorator = Callable[[Any], Any]
_PATH = click.Path(path_type=Path)


def option(flag: str, help: str, **settings: Any) -> Decorator:
    variable = "HELIOS_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, help=help, envvar=variable, show_envvar=True, show_default=True, **settings)


def _all(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def process_options(default_port: int, log_format: str) -> Decorator:
    return _all(
        click.argument("graph", type=_PATH, envvar="HELIOS_GRAPH"),
        option(
            "--kafka",
            "Kafka's bootstrap servers. Without it, the log is in the data folder.",
            metavar="BOOTSTRAP",
        ),
        option("--data-dir", "The data folder, by default helios-data/NAME.", type=_PATH),
        option("--host", "The address to listen on.", default="127.0.0.1"),
        option(
            "--port",
            "The port to listen on; 0 takes a free one.",
            type=click.IntRange(0, 65535),
            default=default_port,
        ),
        option("--insecure", "Allow listening beyond loopback without tokens.", is_flag=True),
        option("--tls-cert", "Serve HTTPS with this PEM certificate chain.", type=_PATH),
        option("--tls-key", "The certificate's private key.", type=_PATH),
        option(
            "--log-format", "How stderr is written.", type=click.Choice(["text", "json"]), default=log_format
        ),
    )


def role_options(default_port: int) -> Decorator:
    return _all(
        process_options(default_port, "json"),
        option("--id", "A name that is unique in the cluster and outlasts a restart."),
        option("--advertise", "The URL at which other workers and clients reach this one.", metavar="URL"),
        click.option("--lifeline-fd", type=int, hidden=True),
        click.option("--graph-fd", type=int, hidden=True),
        click.option("--front-fd", type=int, hidden=True),
    )


shards_option = option(
    "--shards",
    "The number of shards: by default 1, or as it last was.",
    type=click.IntRange(1, limits.MAX_SHARDS),
)
graph_shards_option = option(
    "--graph-shards",
    "The number of parts into which graph workers divide the edges that walks and PageRank follow.",
    type=click.IntRange(1, limits.MAX_SHARDS),
    default=1,
)
replace_queries_option = option(
    "--replace-queries", "Let the graph file give installed queries another text.", is_flag=True
)
checkpoint_option = option(
    "--checkpoint-seconds",
    "How often partitions, or a graph worker's edges, are saved if they have changed.",
    type=click.FloatRange(0.1),
    default=60.0,
)
cache_option = option(
    "--cache-mb",
    "The memory for each serving worker's rows; the rest are read from disk.",
    type=click.IntRange(1),
    default=1024,
)
readers_option = option(
    "--readers",
    "The processes that answer from each serving worker's one cache: by default, half of the cores.",
    type=click.IntRange(1, limits.MAX_READERS),
)
