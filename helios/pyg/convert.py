"""Samples as PyTorch Geometric's `Data` and `HeteroData`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data, HeteroData

from helios.models.tensors import Features, GraphArrays, check_features, graph_arrays, input_name, types_in
from helios.sample import Sample


def to_pyg(sample: Sample, features: Features | None = None) -> Any:
    """Converts a sample for PyTorch Geometric. `Sample.to_pyg` does the same.

    Args:
        sample: From `Client.sample` or `Graph.sample`.
        features: For each type, the features that make up its `x` or `edge_attr`, in order. A vertex type
            that is left out gets a column of ones. By default every feature is used.

    Returns:
        `Data` if the query has one relation over one vertex type, and otherwise `HeteroData`. Seeds are
        the first rows of their type, and messages flow from each neighbor to its center. Each edge is there
        once, and rows are in order of depth, which can differ from their order in the sample. A `ppr` sample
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
    store_of(data, sample.seed_type).batch_size = int(arrays.seed_index.max(initial=-1)) + 1
    for owner, counts in arrays.counts.items():
        _set_counts(data, owner, counts)
    return data


def set_seed_time(data: Any, seed_type: str, time_us: np.ndarray) -> None:
    """Under the name that PyG's temporal loaders use, unless a feature has it."""
    seeds, attribute = store_of(data, seed_type), "seed_time"
    while attribute in seeds:
        attribute += "_"
    seeds[attribute] = as_tensor(time_us)


def count_nothing_to_trim(data: Any, arrays: GraphArrays) -> None:
    """A trace would keep real counts as constants. With these `trim_to_layer` cuts nothing, for the same output."""
    for owner, counts in arrays.counts.items():
        seeds = store_of(data, owner).batch_size if owner == arrays.seed_type else 0
        _set_counts(data, owner, [seeds] + [0] * (len(counts) - 1))


def _set_counts(data: Any, owner: str | tuple[str, str, str], counts: list[int]) -> None:
    store_of(data, owner)["num_sampled_nodes" if isinstance(owner, str) else "num_sampled_edges"] = counts


def assemble(arrays: GraphArrays, role: str | None, value_for: Callable[[str, np.ndarray], Any]) -> Any:
    """Puts what `value_for(input name, array)` gives in each array's place."""
    data = Data() if arrays.is_homogeneous else HeteroData()
    for owner, own in arrays.stores.items():
        for attribute, array in own.items():
            store_of(data, owner)[attribute] = value_for(arrays.name_of(role, owner, attribute), array)
    store_of(data, arrays.seed_type).seed_index = value_for(input_name(role, "seed_index"), arrays.seed_index)
    return data


def store_of(data: Any, key: str | tuple[str, str, str]) -> Any:
    return data[key] if isinstance(data, HeteroData) else data


def as_tensor(array: np.ndarray) -> Any:
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))
