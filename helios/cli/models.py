"""`helios model`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import orjson

from helios.cli import printing
from helios.cli.connection import client_option, json_option
from helios.errors import InvalidInput

if TYPE_CHECKING:
    from helios.client.blocking import Client

_BUILD_S = 86_400.0


@click.group()
def model() -> None:
    """List, install and remove models."""


@model.command("list")
@json_option
@client_option
def list_models(client: "Client", as_json: bool) -> None:
    """List the models, and what is wrong with them."""
    models = client.models()
    if as_json:
        return click.echo(orjson.dumps({"models": models}).decode())
    rows = [
        [each["name"], each["state"], "graph file" if each["from_file"] else "install", _runs_on(each)]
        for each in models
    ]
    click.echo("\n".join(printing.table([["NAME", "STATE", "FROM", "RUNS ON"], *rows])))
    for each in models:
        _show_remarks(each)


@model.command()
@click.argument("name")
@click.argument("path", type=click.Path(path_type=Path))
@click.option(
    "--query",
    "queries",
    metavar="[ROLE=]QUERY",
    multiple=True,
    help="For a model of samples: its query. For pairs, give ROLE=QUERY once for each role.",
)
@click.option(
    "--window", metavar="DURATION", help="For a model of the whole graph: how long changes are gathered."
)
@click.option(
    "--publish", is_flag=True, help="For a model of the whole graph: keep its outputs in a Kafka topic."
)
@client_option
def install(
    client: "Client", name: str, path: Path, queries: tuple[str, ...], window: str | None, publish: bool
) -> None:
    """Install or replace a model from the ONNX file PATH, and wait until it answers."""
    roles = {role: query for role, _, query in (each.rpartition("=") for each in queries)}
    if len(roles) < len(queries) or ("" in roles and len(roles) > 1):
        raise InvalidInput("give --query once, or as ROLE=QUERY once for each role")
    query = roles.pop("", None)
    keys: dict[str, Any] = {
        "query": query,
        "queries": roles or None,
        "window": window,
        "publish": publish or None,
    }
    installed = client.install_model(name, path, timeout_s=_BUILD_S, **keys)
    click.echo(f"installed {name}, which runs on {_runs_on(installed)}")
    _show_remarks(installed)


@model.command()
@click.argument("name")
@client_option
def remove(client: "Client", name: str) -> None:
    """Remove a model from every worker."""
    client.remove_model(name)
    click.echo(f"removed {name}")


def _runs_on(model: dict[str, Any]) -> str:
    if queries := model["queries"]:
        return f"the {'query' if len(queries) == 1 else 'queries'} {', '.join(queries)}"
    return f"the whole graph, in windows of {model['window']}"


def _show_remarks(model: dict[str, Any]) -> None:
    for problem in model["problems"]:
        click.echo(f"  ! {problem}")
    for note in model["notes"]:
        click.echo(f"note: {model['name']}: {note}")
