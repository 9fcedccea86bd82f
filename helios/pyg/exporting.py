"""What the exports of both kinds of model share."""

import contextlib
import io
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from helios.errors import InvalidInput
from helios.files.options import FilePath

OPSET = 18  # the first that can scatter by min and max
_TOLERANCE = 1e-4


@contextlib.contextmanager
def draft_of(path: FilePath) -> Iterator[Path]:
    """A file that takes the path's place in one step, unless the block fails."""
    try:
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            draft = Path(folder, "model.onnx")
            yield draft
            os.replace(draft, path)
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None


def gap_between(found: np.ndarray, expected: np.ndarray) -> float | None:
    """None if they agree. Rounding errors grow with the largest value, also in the small ones beside it."""
    if found.shape != expected.shape:
        return np.inf
    wanted = expected.astype(np.float64)
    gap = float(np.abs(found - wanted).max(initial=0))
    return None if gap <= _TOLERANCE * np.abs(wanted).max(initial=1) else gap


def first_line(error: BaseException) -> str:
    return str(error.__cause__ or error).strip().partition("\n")[0]


def graphs_in(node: Any) -> Iterator[Any]:
    """The branches or the body of an ONNX node."""
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def names_read(graph: Any) -> Iterator[str]:
    yield from (output.name for output in graph.output)
    for node in graph.node:
        yield from node.input
        for inner in graphs_in(node):
            yield from names_read(inner)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The exporters print pages of advice. What matters is checked afterwards, and raised."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
