"""PyG's own layers, run again on the vertices that new edges change, or on all of them."""

import warnings
from typing import Any

import numba
import numpy as np
import torch
from torch_geometric.utils import k_hop_subgraph

from load_tests.bench.graphs import Edges

warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")


@torch.inference_mode()
def by_subgraph(model: Any, x: np.ndarray, ends: np.ndarray, new: int) -> tuple[np.ndarray, np.ndarray]:
    """The usual way, which keeps nothing. Gives the vertices that the last `new` edges change, and their outputs."""
    edge_index, hops = torch.from_numpy(ends), len(model.convs)
    options = {"num_nodes": len(x), "directed": True}
    changed = k_hop_subgraph(edge_index[1, -new:], hops - 1, edge_index, flow="target_to_source", **options)[
        0
    ]
    rows, edges, places, _ = k_hop_subgraph(changed, hops, edge_index, relabel_nodes=True, **options)
    return changed.numpy(), model(torch.from_numpy(x)[rows], edges)[places].numpy()


class Neighbors:
    """A CSR that is made from all the edges that will ever come, in order. Adding one only raises a count."""

    def __init__(self, centers: np.ndarray, others: np.ndarray, vertices: int) -> None:
        self._starts = np.append(0, np.cumsum(np.bincount(centers, minlength=vertices)))
        self._others, self._counts = others[np.argsort(centers, kind="stable")], np.zeros(vertices, np.int64)

    def add(self, centers: np.ndarray) -> None:
        np.add.at(self._counts, centers, 1)

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and columns of a CSR with only these rows."""
        bounds = np.append(0, np.cumsum(self._counts[rows]))
        return bounds, _gathered(self._starts, self._others, rows, bounds)


@numba.njit(nogil=True)
def _gathered(starts, others, rows, bounds):
    found = np.empty(bounds[-1], np.int64)
    for place in range(len(rows)):
        shift = starts[rows[place]] - bounds[place]
        for at in range(bounds[place], bounds[place + 1]):
            found[at] = others[shift + at]
    return found


class ChangedVertices:
    """It keeps every layer's outputs, so a layer reads only one hop of in-neighbors, where they lie."""

    def __init__(self, model: Any, x: np.ndarray, stream: Edges, held: int) -> None:
        """`model` is a `GraphSAGE`. It starts with the first `held` edges, and must be given the rest in order."""
        self._model, self._count = model, len(x)
        self._inward = Neighbors(stream.dst, stream.src, len(x))
        self._outward = Neighbors(stream.src, stream.dst, len(x))
        self._ones, self._values = torch.ones(len(stream.src)), [torch.from_numpy(x)]
        self._store(stream.rows(slice(held)))
        self.compute_all()

    @property
    def outputs(self) -> np.ndarray:
        return self._values[-1].numpy()

    @torch.inference_mode()
    def add(self, edges: Edges) -> None:
        self._store(edges)
        is_changed = np.zeros(self._count, bool)
        is_changed[edges.dst] = True
        rows = np.flatnonzero(is_changed)
        for layer in range(len(self._model.convs)):
            if layer:
                is_changed[self._outward.of(rows)[1]] = True
                rows = np.flatnonzero(is_changed)
            index = torch.from_numpy(rows)
            result = self._layer(layer, self._values[layer].index_select(0, index), self._adjacency(rows))
            self._values[layer + 1].index_copy_(0, index, result)

    @torch.inference_mode()
    def compute_all(self) -> None:
        adjacency = self._adjacency(np.arange(self._count))
        del self._values[1:]
        for layer in range(len(self._model.convs)):
            self._values.append(self._layer(layer, self._values[layer], adjacency))

    def _store(self, edges: Edges) -> None:
        self._inward.add(edges.dst)
        self._outward.add(edges.src)

    def _adjacency(self, rows: np.ndarray) -> torch.Tensor:
        bounds, columns = map(torch.from_numpy, self._inward.of(rows))
        return torch.sparse_csr_tensor(bounds, columns, self._ones[: len(columns)], (len(rows), self._count))

    def _layer(self, layer: int, own: torch.Tensor, adjacency: torch.Tensor) -> torch.Tensor:
        result = self._model.convs[layer]((self._values[layer], own), adjacency)
        return result if layer == len(self._model.convs) - 1 else result.relu_()
