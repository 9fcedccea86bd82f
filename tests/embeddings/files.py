"""A small model's file, for tests of the service that need no PyTorch."""

import numpy as np

from helios.models.program import PROGRAM_FORMAT, Aggregate, Program, Stage, Value, relations_of
from tests.embeddings.programs import RandomModel


class MeanModel(RandomModel):
    """Two mean layers along one edge type within one vertex type, over all its features. `content` is the file."""

    def __init__(self, schema, edge, width=4, seed=0):
        along, numbers = relations_of(schema, edge)[0], np.random.default_rng(seed)
        vertex, declared = along.target, schema.vertices[along.target].features
        x = sum(feature.size for feature in declared.values()) or 1
        widths = {"x": x, "mean1": x, "hidden": width, "mean2": width, "out": width}
        self._values = {name: Value(vertex, each) for name, each in widths.items()}
        self._steps = [
            Aggregate("mean1", along, "mean", "x"),
            Stage(vertex, ("x", "mean1"), ("hidden",)),
            Aggregate("mean2", along, "mean", "hidden"),
            Stage(vertex, ("hidden", "mean2"), ("out",)),
        ]
        self._weights = {
            name: tuple(
                numbers.normal(0, rows**-0.5, shape).astype(np.float32) for shape in [(rows, width), width]
            )
            for name, rows in [("hidden", 2 * x), ("out", 2 * width)]
        }
        self._triples, self.features = {along: (vertex, edge, vertex)}, {vertex: list(declared)}
        self._chosen = {vertex: list(declared.values())}
        self.relations, types = (
            [(vertex, edge, vertex)],
            {name: each.type_text for name, each in declared.items()},
        )
        self.program = Program(
            PROGRAM_FORMAT,
            [along],
            {vertex: types},
            self._values,
            {vertex: "x"},
            self._steps,
            {vertex: "out"},
        )
        self.content = self._file()
