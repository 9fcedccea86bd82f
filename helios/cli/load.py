"""`helios load`: sends files to a running graph."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, cast

import click

from helios.cli.connection import client_option
from helios.errors import InvalidInput
from helios.files.options import LoadOptions, LoadProgress
from helios.files.settings import parse_map

if TYPE_CHECKING:
    from helios.client.blocking import Client

_PLAIN_REPORT_S = 5.0
Command = TypeVar("Command", bound=Callable[..., Any])


def reading_options(command: Command) -> Command:
    """The flags that settle how a file is written, which `helios init` takes too."""
    options = [
        click.option("--delimiter", metavar="SIGN", help="tab, space, or a sign.  [default: detected]"),
        click.option("--header/--no-header", default=None, help="Whether there is one.  [default: detected]"),
        click.option("--encoding", metavar="NAME", help="A code page such as cp1251.  [default: detected]"),
        click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Settles 03/04/2026."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark. Settles 1,234."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--edge", metavar="TYPE", help="The edge type that the rows are.")
@click.option("--vertex", metavar="TYPE", help="The vertex type that the rows are.")
@click.option(
    "--columns", metavar="NAMES", help="What each column is, in order: src,dst,-,time. - skips one."
)
@click.option("--map", "pairs", metavar="FIELD=COLUMN", multiple=True, help="A field's column: src=userId.")
@click.option("--time-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="Overrides the graph's unit.")
@click.option("--time", metavar="TIME", help="The time of rows that have none: 0, now or a date.")
@click.option("--skip-bad-rows", is_flag=True, help="Go on past bad rows, and list them in a file.")
@click.option("--refused-rows", metavar="PATH", help="Where to list them.  [default: FILE.refused.csv]")
@reading_options
@client_option
def load(client: "Client", files: tuple[str, ...], pairs: tuple[str, ...], **given: Any) -> None:
    """Load files, folders or - (stdin), and return once they show in every answer.

    Reads delimited text, JSON Lines, Parquet and Arrow, compressed or not.
    """
    options = cast(LoadOptions, given | {"map": parse_map(pairs)})
    started = time.monotonic()
    with _progress_bar() if sys.stderr.isatty() else _progress_lines() as on_progress:
        result = client._load(list(files), options, on_progress)
    for notice in result.notices:
        click.echo(f"Note: {notice}", err=True)
    refused = f"refused {result.refused:,}" + (
        f" (listed in {result.refused_rows})" if result.refused else ""
    )
    rows = f"{result.loaded:,} row{'s' * (result.loaded != 1)}"
    click.echo(f"Loaded {rows} and {refused} in {time.monotonic() - started:.1f} s")
    if result.refused and not result.loaded:
        raise InvalidInput(f"every row was refused; {result.refused_rows} has the reasons")


@contextmanager
def _progress_bar() -> Iterator[Callable[[LoadProgress], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda at: bar.update(
            task, description=_described(at), completed=at.done_bytes, total=at.total_bytes
        )


@contextmanager
def _progress_lines() -> Iterator[Callable[[LoadProgress], None]]:
    last = time.monotonic()

    def report(at: LoadProgress) -> None:
        nonlocal last
        if time.monotonic() - last >= _PLAIN_REPORT_S:
            last = time.monotonic()
            share = f" ({at.done_bytes / at.total_bytes:.0%})" if at.total_bytes else ""
            click.echo(_described(at) + share, err=True)

    yield report


def _described(at: LoadProgress) -> str:
    if at.done_bytes == at.total_bytes:
        return f"{at.loaded:,} rows sent; waiting for them to show"
    return f"{at.file[-40:]}: {at.loaded:,} rows" + (f", {at.refused:,} refused" if at.refused else "")
