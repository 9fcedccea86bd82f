"""`helios init`: drafts a graph file from a data file."""

from typing import Any, cast

import click

from helios.cli.load import reading_options
from helios.files.options import LoadOptions
from helios.files.settings import parse_map


@click.command()
@click.argument("file")
@click.option("--edge", metavar="TYPE", help="The rows are edges, and this is their type's name.")
@click.option("--vertex", metavar="TYPE", help="The rows are vertices, and this is their type's name.")
@click.option("--columns", metavar="NAMES", help="What each column is, in order: src,dst,-,time.")
@click.option("--map", "pairs", metavar="FIELD=COLUMN", multiple=True, help="A field's column: src=userId.")
@click.option("--time-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="[default: detected]")
@reading_options
def init(file: str, pairs: tuple[str, ...], **given: Any) -> None:
    """Print a graph file drafted from a data file, with the commands to run next.

    For example: helios init clicks.csv > clicks.toml
    """
    from helios.files.drafting.draft import draft_graph_file  # pyarrow would slow every other command's start

    draft = draft_graph_file(file, cast(LoadOptions, given | {"map": parse_map(pairs)}))
    click.echo(draft.encode(), nl=False)  # TOML is UTF-8, whatever the console's code page
