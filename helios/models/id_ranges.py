"""The vertex IDs that a model has rows for, if it looks them up in a table."""

import re
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from msgspec import Struct

from helios.errors import InvalidInput
from helios.models.tensors import Arrays, input_name
from helios.sample import Sample

LOWEST_ID, HIGHEST_ID = -(2**63), 2**63 - 1
WAY_OUT = (
    "To serve new vertices, write the learned vectors to the graph as a feature, "
    "or map unknown IDs to a spare row inside the model"
)
_OUT_OF_BOUNDS = re.compile(r"out of data bounds, idx=(-?\d+)")


class IdRange(Struct, frozen=True):
    role: str | None
    vertex: str
    of_seeds: bool
    """A model may look up only its seeds, or only their neighbors, so each has its own range."""
    first: int
    last: int
    example: int
    """An ID that has a row. Not all of the others need to."""

    def rows_in(self, sample: Sample) -> np.ndarray:
        is_seed = np.zeros(len(sample.vertices[self.vertex].id), bool)
        if self.vertex == sample.seed_type:
            is_seed[sample.seed_index] = True
        return np.flatnonzero(is_seed == self.of_seeds)

    def __str__(self) -> str:
        if self.first == LOWEST_ID:
            return f"{self.vertex} IDs up to {self.last}"
        return f"{self.vertex} IDs from {self.first}" + f" to {self.last}" * (self.last < HIGHEST_ID)


def check_ids(model: str, ranges: Sequence[IdRange], samples: Mapping[str | None, Sample]) -> None:
    """ONNX would count a negative ID from the table's end, and give it another vertex's row."""
    for known in ranges:
        sample = samples[known.role]
        rows = known.rows_in(sample)
        ids = sample.vertices[known.vertex].id[rows]
        if len(rows := rows[(ids < known.first) | (ids > known.last)]):
            raise InvalidInput(
                f"the model {model!r} has no row for {_vertex_text(sample, known.vertex, rows[0])}: "
                f"its table holds {known}. {WAY_OUT}"
            )


def check_gaps(
    model: str,
    ranges: Sequence[IdRange],
    samples: Mapping[str | None, Sample],
    tensors: Arrays,
    run: Callable[[Arrays], object],
) -> None:
    """After a failed run, names a vertex that is in its range and has no row, as when the model maps it to -1.

    It gives every vertex an ID that has a row, and then finds the first whose own ID makes the model fail again.
    """
    trial = {name: array.copy() if name.endswith(".n_id") else array for name, array in tensors.items()}

    def restore(known: IdRange, count: int) -> None:
        name, rows = input_name(known.role, known.vertex, "n_id"), known.rows_in(samples[known.role])
        trial[name][rows] = np.where(np.arange(len(rows)) < count, tensors[name][rows], known.example)

    def fails_with(known: IdRange, count: int) -> bool:
        restore(known, count)
        try:
            run(trial)
        except Exception:
            return True
        return False

    for known in ranges:
        restore(known, 0)
    for known in ranges:
        rows = known.rows_in(sample := samples[known.role])
        count = bisect_left(range(len(rows) + 1), True, key=partial(fails_with, known))
        if not count:  # no ID is to blame
            return
        if count <= len(rows):
            raise _no_row(model, sample, known.vertex, rows[count - 1])


def check_failure(
    model: str,
    failure: Exception,
    samples: Mapping[str | None, Sample],
    tensors: Arrays,
    run: Callable[[Arrays], object],
) -> None:
    """Names the vertex, if onnxruntime failed on an ID. Files of earlier formats record no ranges."""
    if (index := _index_in(failure)) is None:
        return
    suspects, trial = [], dict(tensors)
    for role, sample in samples.items():
        for vertex, found in sample.vertices.items():
            name = input_name(role, vertex, "n_id")
            if name in tensors and len(rows := np.flatnonzero(found.id == index)):
                suspects.append((sample, vertex, rows[0]))
                trial[name] = np.where(tensors[name] == index, 0, tensors[name])
    if not suspects:
        return
    try:
        run(trial)
    except Exception as error:
        if _index_in(error) == index:  # it is a feature's value, which only happens to be an ID too
            return
    raise _no_row(model, *suspects[0])


def _index_in(failure: Exception) -> int | None:
    found = _OUT_OF_BOUNDS.search(str(failure))
    return int(found[1]) if found else None


def _no_row(model: str, sample: Sample, vertex: str, row: int) -> InvalidInput:
    return InvalidInput(f"the model {model!r} has no row for {_vertex_text(sample, vertex, row)}. {WAY_OUT}")


def _vertex_text(sample: Sample, vertex: str, row: int) -> str:
    found = sample.vertices[vertex]
    if vertex == sample.seed_type and row in sample.seed_index:
        return f"the seed {vertex} {found.id[row]}"
    if found.batch is None:
        return f"{vertex} {found.id[row]}"
    seed_row = sample.seed_index[found.batch[row]]
    (seed,) = sample.vertices[sample.seed_type].id[seed_row : seed_row + 1].tolist()
    return f"{vertex} {found.id[row]}, in the sample of the seed {seed!r}"
