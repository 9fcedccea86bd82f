"""`helios init`: drafts a graph file from a data file or a Kafka topic."""

from typing import Any, cast

import click

from helios.cli.load import reading_options
from helios.files.options import LoadOptions
from helios.files.settings import parse_map


@click.command()
@click.argument("file", required=False)
@click.option(
    "--kafka", metavar="BOOTSTRAP", help="Draft from a topic on these Kafka servers, and not from a file."
)
@click.option("--topic", metavar="NAME", help="The topic to draft from. Nothing is committed or written.")
@click.option("--registry", metavar="URL", help="The Schema Registry, if the topic holds Avro.")
@click.option("--edge", metavar="TYPE", help="The rows are edges, and this is their type's name.")
@click.option("--vertex", metavar="TYPE", help="The rows are vertices, and this is their type's name.")
@click.option("--columns", metavar="NAMES", help="What each column is, in order: src,dst,-,time.")
@click.option("--map", "pairs", metavar="FIELD=COLUMN", multiple=True, help="A field's column: src=userId.")
@click.option("--time-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="[default: detected]")
@reading_options
def init(
    file: str | None,
    kafka: str | None,
    topic: str | None,
    registry: str | None,
    pairs: tuple[str, ...],
    **given: Any,
) -> None:
    """Print a graph file drafted from a data file or a Kafka topic, with the commands to run next.

    For example: helios init clicks.csv > clicks.toml
    """
    # pyarrow would slow every other command's start.
    from helios.files.drafting.draft import draft_graph_file
    from helios.files.drafting.from_topic import draft_from_topic

    options = cast(LoadOptions, given | {"map": parse_map(pairs)})
    if file is not None and not (kafka or topic or registry):
        draft = draft_graph_file(file, options)
    elif file is None and kafka and topic:
        for name, value in given.items():
            if value is not None and name not in ("edge", "vertex", "time_unit"):
                raise click.UsageError(f"--{name.replace('_', '-')} is for a file, not for a topic")
        draft = draft_from_topic(kafka, topic, registry, options)
    else:
        raise click.UsageError("pass either a FILE, or both --kafka and --topic")
    click.echo(draft.encode(), nl=False)  # TOML is UTF-8, whatever the console's code page
