"""The graph file and its models as they were when `helios serve` started, for each child that it ever starts.

The copies are open files with no name, so a password in the graph file is not left behind on the disk.
"""

import mmap
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import msgspec

from helios.errors import InvalidInput
from helios.graph_file import GraphFile, ModelEntry, parse_graph_file


def pin_graph(text: str, file: GraphFile, folder: Path, exits: ExitStack) -> list[int]:
    """The descriptors that a child must inherit. It gives the first to `pinned_graph`."""

    def pin(content: bytes) -> int:
        copy = exits.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))  # noqa: SIM115
        with open(copy.fileno(), "wb", closefd=False) as writer:
            writer.write(content)
        return copy.fileno()

    try:
        models = {name: pin(entry.path.read_bytes()) for name, entry in file.models.items() if entry.queries}
        return [pin(msgspec.msgpack.encode((text, models))), *models.values()]
    except OSError as error:
        raise InvalidInput(f"cannot copy the graph file and its models to {folder}: {error}") from None


def pinned_graph(descriptor: int, path: Path, with_models: bool) -> GraphFile:
    text, models = msgspec.msgpack.decode(_content(descriptor), type=tuple[str, dict[str, int]])
    file = parse_graph_file(text, path.parent)
    if not with_models:
        return file
    return replace(file, models={name: _as_it_was(file.models[name], models[name]) for name in models})


def _as_it_was(entry: ModelEntry, descriptor: int) -> ModelEntry:
    """A model that has not changed is opened in its place, where any external weights can be found."""
    content = _content(descriptor)
    try:
        unchanged = entry.path.read_bytes() == content
    except OSError:
        unchanged = False
    return entry if unchanged else replace(entry, content=content)


def _content(descriptor: int) -> bytes:
    # Children share the file's position, so it cannot be read in the usual way.
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as mapped:
        return mapped[:]
