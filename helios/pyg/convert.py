"""Samples as PyTorch Geometric's `Data` and `HeteroData`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data, HeteroData

from helios.models.tensors import (
    Features,
    GraphArrays,
    check_features,
    graph_arrays,
    input_name,
    relation_of,
    types_in,
)
from helios.sample import Sample


def to_pyg(sample: Sample, features: Features | None = None) -> Any:
    """Converts a sample for PyTorch Geometric. `Sample.to_pyg` does the same.

    Args:
        sample: From `Client.sample` or `Graph.sample`.
        features: For each type, the features that make up its `x` or `edge_attr`, in order. A vertex type
            that is left out gets a column of ones. By default every feature is used.

    Returns:
        `Data` if the query has one relation over one vertex type, and otherwise `HeteroData`. Seeds are
        the first rows of their type, and messages flow from each neighbor to its center. A `ppr` sample
        also has `score`, and no `num_sampled_nodes` or `num_sampled_edges`.

    Raises:
        InvalidInput: `features` names a type or a feature that the sample lacks.
    """
    if features is not None:
        check_features(features, types_in(sample))
    return converted(sample, features)


def converted(sample: Sample, features: Features | None) -> Any:
    arrays = graph_arrays(sample, features)
    data = assemble(arrays, None, lambda _, array: array if array.dtype == object else as_tensor(array))
    seeds = int(arrays.seed_index.max(initial=-1)) + 1
    store_of(data, sample.seed_type).batch_size = seeds
    # A PageRank sample is not in layers. Given any counts, `trim_to_layer` would cut rows that the seeds need.
    if not arrays.score_names:
        _count_by_hop(data, sample, arrays, seeds)
    return data


def _count_by_hop(data: Any, sample: Sample, arrays: GraphArrays, seeds: int) -> None:
    for name in arrays.vertices:
        # Rows are numbered as they are found, so the highest row so far counts them.
        highest = [
            int(hop.neighbor.max(initial=-1)) if hop.neighbor_type == name else -1 for hop in sample.hops
        ]
        found = np.maximum.accumulate(
            [seeds if name == sample.seed_type else 0, *(row + 1 for row in highest)]
        )
        store_of(data, name).num_sampled_nodes = np.diff(found, prepend=0).tolist()
    for relation in arrays.relations:
        store_of(data, relation).num_sampled_edges = [
            len(hop.center) if relation_of(hop, sample._undirected) == relation else 0 for hop in sample.hops
        ]


def assemble(arrays: GraphArrays, role: str | None, value_for: Callable[[str, np.ndarray], Any]) -> Any:
    """Puts what `value_for(input name, array)` gives in each array's place."""
    data = Data() if arrays.is_homogeneous else HeteroData()
    for name, own in arrays.vertices.items():
        for key, array in own.items():
            store_of(data, name)[key] = value_for(input_name(role, name, key), array)
    for relation, own in arrays.relations.items():
        for key, array in own.items():
            store_of(data, relation)[key] = value_for(input_name(role, *relation, key), array)
    store_of(data, arrays.seed_type).seed_index = value_for(input_name(role, "seed_index"), arrays.seed_index)
    return data


def store_of(data: Any, key: str | tuple[str, str, str]) -> Any:
    return data[key] if isinstance(data, HeteroData) else data


def as_tensor(array: np.ndarray) -> Any:
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))
