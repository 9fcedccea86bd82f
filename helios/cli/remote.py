"""The commands that ask a running graph, or change its queries and shards."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click
import orjson

from helios import limits, outputs, walks
from helios.cli import printing
from helios.cli.connection import client_option, json_option
from helios.client.operations import query_path
from helios.errors import InvalidInput
from helios.query.model import Walk
from helios.sample import to_json

if TYPE_CHECKING:
    from helios.client.blocking import Client

_BUILD_S = 86_400.0


def _show(as_json: bool, answer: Any, lines: Iterable[str]) -> None:
    click.echo(orjson.dumps(answer).decode() if as_json else "\n".join(lines))


@click.command(context_settings={"ignore_unknown_options": True})  # so that a seed can be negative
@click.argument("query")
@click.argument("seeds", nargs=-1, required=True)
@json_option
@click.option("--disjoint", is_flag=True, help="Give each seed its own copy of its vertices.")
@click.option(
    "--start",
    metavar="TIME",
    multiple=True,
    help="For walks: the time of an edge before the first. Give it once, or once for each seed.",
)
@click.option("--salt", type=int, help="For walks: draw others than the graph's salt does.")
@client_option
def sample(
    client: "Client",
    query: str,
    seeds: tuple[str, ...],
    as_json: bool,
    disjoint: bool,
    start: tuple[str, ...],
    salt: int | None,
) -> None:
    """Print the sampled neighborhood of each seed, or the walks from it."""
    for seed in seeds:
        if seed.startswith("--"):
            raise click.NoSuchOption(seed)
    catalog = client._catalog()
    plan = (catalog.active.get(query) or catalog.installed(query)).plan
    if plan.traversal and isinstance(method := plan.traversal.method, Walk):
        if disjoint:
            raise InvalidInput(f"--disjoint is for samples, and the query {query!r} gives walks")
        found = client.walks(query, seeds, start=start[0] if len(start) == 1 else start or None, salt=salt)
        lines = printing.walk_lines(found, with_times=method.time is not None)
        return click.echo(walks.to_json(found).decode() if as_json else "\n".join(lines))
    if start or salt is not None:
        raise InvalidInput(f"--start and --salt are for walks, and the query {query!r} gives samples")
    answer = client.sample(query, seeds, disjoint=disjoint)
    lines = printing.ranking(answer) if plan.traversal else printing.sample_tree(answer)
    click.echo(to_json(answer).decode() if as_json else "\n".join(lines))


@click.command()
@click.argument("name")
@click.option("--above", type=float, help="Only rows whose greatest value is above this, or was until now.")
@click.option("--json", "as_json", is_flag=True, help="Print each batch as a line of JSON.")
@client_option
def watch(client: "Client", name: str, above: float | None, as_json: bool) -> None:
    """Print a whole-graph model's outputs as they change, until Ctrl-C."""
    with suppress(KeyboardInterrupt), client.watch(name, above) as changes:
        click.echo(f"watching {name}", err=True)
        for rows in changes:
            click.echo(outputs.to_json(rows).decode() if as_json else "\n".join(printing.output_lines(rows)))


@click.command()
@json_option
@client_option
def status(client: "Client", as_json: bool) -> None:
    """Show the workers, their lag, and how stale answers may be."""
    answer = client.status()
    _show(as_json, answer, printing.status_text(answer))


@click.command()
@click.argument("shards", type=click.IntRange(1, limits.MAX_SHARDS))
@client_option
def reshard(client: "Client", shards: int) -> None:
    """Change the number of shards while the graph goes on answering."""
    client._admin("PUT", "/v1/shards", {"shards": shards}, _BUILD_S)
    click.echo(f"every query now has {shards} shard{'s' * (shards != 1)}")


@click.group()
def query() -> None:
    """List, install, explain and remove queries."""


@query.command("list")
@json_option
@client_option
def list_queries(client: "Client", as_json: bool) -> None:
    """List the installed queries."""
    queries = client.queries()
    rows = [[each["name"], each["state"], " ".join(each["query"].split())] for each in queries]
    _show(as_json, {"queries": queries}, printing.table([["NAME", "STATE", "QUERY"], *rows]))


@query.command()
@click.argument("name")
@click.argument("text")
@client_option
def install(client: "Client", name: str, text: str) -> None:
    """Install or replace a query, and wait until it answers from the whole history."""
    _show(False, None, printing.plan_text(client.install_query(name, text, timeout_s=_BUILD_S)))


@query.command()
@click.argument("name")
@json_option
@client_option
def explain(client: "Client", name: str, as_json: bool) -> None:
    """Show the one-hop queries that a query is decomposed into, or the edges that it walks along."""
    answer = client._admin("GET", query_path(name))
    _show(as_json, answer, printing.plan_text(answer))


@query.command()
@click.argument("name")
@client_option
def remove(client: "Client", name: str) -> None:
    """Remove a query and free its rows."""
    client.remove_query(name)
    click.echo(f"removed {name}")
