"""A model of the zoo with its exported file, and PyG's own outputs in float64. Importing this needs PyTorch."""

import tempfile
from pathlib import Path

from tests.embeddings import zoo
from tests.embeddings.zoo import torch
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import write_in_batches

# isort: split
from helios.pyg import export_embedding


class PygModel:
    def __init__(self, name, toml, records, relations, features):
        """It is exported on a graph of these records. `relations` are the oracle's."""
        self.name, self.relations, self.features = name, relations, features
        with tempfile.TemporaryDirectory() as folder:
            graph, path = graph_of(Path(folder), toml), Path(folder) / "model.onnx"
            write_in_batches(graph, records)
            data = graph.to_pyg(list(dict.fromkeys(name for _, name, _ in relations)), features)
            model = zoo.built(name, data)
            export_embedding(model, data, path)
            self.content = path.read_bytes()
        self._model = model.double()
        x = {relations[0][0]: data.x} if name in zoo.HOMOGENEOUS else data.x_dict
        self._blank = {vertex: [[0.0] * rows.size(1)] for vertex, rows in x.items()}

    def __str__(self):
        return f"{self.name} on {self.relations}"

    def outputs(self, graph):
        """For the oracle's whole graph, from which alone the tensors are made."""
        # Some layers refuse a type with no vertex. One with no edges changes no other's output.
        x = {
            name: torch.tensor(rows or self._blank[name], dtype=torch.float64)
            for name, rows in graph.x.items()
        }
        edges = {
            key: torch.tensor(own, dtype=torch.float64).reshape(-1, 3).T for key, own in graph.edges.items()
        }
        tensors = (
            x,
            {key: own[:2].long() for key, own in edges.items()},
            {key: own[2] for key, own in edges.items()},
        )
        if self.name in zoo.HOMOGENEOUS:
            tensors = [next(iter(each.values())) for each in tensors]
        outputs = zoo.called(self._model, *tensors)
        if not isinstance(outputs, dict):
            outputs = {self.relations[0][0]: outputs}
        return {
            name: rows.reshape(len(rows), -1).numpy()[: len(graph.ids[name])]
            for name, rows in outputs.items()
        }
