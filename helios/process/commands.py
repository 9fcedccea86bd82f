"""Runs a command so that a user's mistake is one message, never a traceback."""

import sys

import click

from helios.errors import HeliosError


def run_command(command: click.Command) -> None:
    try:
        command.main(max_content_width=110)
    except HeliosError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(1)
