"""Runs a command so that a user's mistake is one message, never a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from helios.errors import HeliosError


@contextmanager
def reporting_mistakes() -> Iterator[None]:
    try:
        yield
    except HeliosError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(1)


def run_command(command: click.Command) -> None:
    with reporting_mistakes():
        command.main(max_content_width=110)
