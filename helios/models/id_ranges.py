"""The vertex IDs that a model has rows for, if it looks them up in a table."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from helios.errors import InvalidInput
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

    def __str__(self) -> str:
        if self.first == LOWEST_ID:
            return f"{self.vertex} IDs up to {self.last}"
        return f"{self.vertex} IDs from {self.first}" + f" to {self.last}" * (self.last < HIGHEST_ID)


def check_ids(model: str, ranges: Sequence[IdRange], samples: Mapping[str | None, Sample]) -> None:
    """ONNX would count a negative ID from the table's end, and give it another vertex's row."""
    for known in ranges:
        sample = samples[known.role]
        ids = sample.vertices[known.vertex].id
        outside = np.flatnonzero((ids < known.first) | (ids > known.last))
        is_seed = np.isin(outside, sample.seed_index) & (known.vertex == sample.seed_type)
        if len(rows := outside[is_seed == known.of_seeds]):
            raise InvalidInput(
                f"the model {model!r} has no row for {_vertex_text(sample, known.vertex, rows[0])}: "
                f"its table holds {known}. {WAY_OUT}"
            )


def check_failure(model: str, failure: str, looked_up: Sequence[tuple[Sample, str]]) -> None:
    """Names the vertex, if onnxruntime failed on an ID. Files of earlier formats record no ranges."""
    if index := _OUT_OF_BOUNDS.search(failure):
        for sample, vertex in looked_up:
            if len(rows := np.flatnonzero(sample.vertices[vertex].id == int(index[1]))):
                raise InvalidInput(
                    f"the model {model!r} has no row for {_vertex_text(sample, vertex, rows[0])}. {WAY_OUT}"
                )


def _vertex_text(sample: Sample, vertex: str, row: int) -> str:
    found = sample.vertices[vertex]
    if vertex == sample.seed_type and row in sample.seed_index:
        return f"the seed {vertex} {found.id[row]}"
    if found.batch is None:
        return f"{vertex} {found.id[row]}"
    seed_row = sample.seed_index[found.batch[row]]
    (seed,) = sample.vertices[sample.seed_type].id[seed_row : seed_row + 1].tolist()
    return f"{vertex} {found.id[row]}, in the sample of the seed {seed!r}"
