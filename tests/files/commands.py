"""Reads the `helios load` commands in a graph file's comments, with the real command's parser."""

import shlex

from helios.cli.load import load
from helios.files.options import LoadOptions
from helios.files.settings import parse_map


def load_commands(graph_text):
    """Each command's path, and the options that it sets."""
    lines = [line for line in graph_text.splitlines() if line.startswith("#   helios load ")]
    return [_parsed(shlex.split(line[1:])[2:]) for line in lines]


def _parsed(arguments):
    given = load.make_context("load", arguments).params
    given |= {"map": parse_map(given["pairs"]) or None, "skip_bad_rows": given["skip_bad_rows"] or None}
    (path,) = given["files"]
    return path, {name: given[name] for name in LoadOptions.__annotations__ if given[name] is not None}
