"""The option with which a command finds the running graph."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from helios.process.options import option


def client_option(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --url, and passes the command a `client`."""

    @option(
        "--url",
        "Where Helios is. A token, if one is needed, goes in HELIOS_TOKEN.",
        default="http://127.0.0.1:8080",
    )
    @wraps(command)
    def connected(url: str, **arguments: Any) -> None:
        from helios.client.blocking import Client

        with Client(url) as client:
            command(client=client, **arguments)

    return connected


json_option = click.option("--json", "as_json", is_flag=True, help="Print the HTTP answer.")
