"""Reads the `helios load` commands in a graph file's comments, with the real command's parser."""

import shlex

from helios.cli.load import load
from helios.files.settings import parse_map


def load_commands(graph_text):
    """Each command's path, and the options that it sets."""
    commands = []
    for line in graph_text.splitlines():
        if line.startswith("#   helios load "):
            given = load.make_context("load", shlex.split(line[1:])[2:]).params
            (path,), given["map"] = given.pop("files"), parse_map(given.pop("pairs"))
            given.pop("url", None)
            commands.append(
                (
                    path,
                    {
                        name: value
                        for name, value in given.items()
                        if value or (name, value) == ("header", False)
                    },
                )
            )
    return commands
