"""How a user's model is called on a batch, and the same call from flat tensors, which is what ONNX takes."""

import contextlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch_geometric.data import HeteroData

from helios.errors import InvalidInput
from helios.models.tensors import GraphArrays, input_name
from helios.pyg.convert import assemble, count_nothing_to_trim, store_of

# `score` has underscores after it where features have its name.
_ATTRIBUTE_ARGUMENT = re.compile(r"(edge_weight|edge_attr|batch|score_*|num_sampled_(nodes|edges))(_dict)?")


class FlatModel(torch.nn.Module):
    """`graphs` gives each role's layout, and `names` the order of the tensors. The call runs inside `around()`."""

    def __init__(
        self,
        model: Any,
        graphs: dict[str | None, GraphArrays],
        inputs: list[str],
        names: list[str],
        around: Callable[[], Any] = contextlib.nullcontext,
    ) -> None:
        super().__init__()
        self.model, self._graphs, self._inputs, self._names = model, graphs, inputs, names
        self._around = around

    def forward(self, *tensors: Any) -> tuple[Any, ...]:
        named = dict(zip(self._names, tensors, strict=True))
        graphs = {
            role: assemble(own, role, lambda name, _: named.get(name)) for role, own in self._graphs.items()
        }
        seed_types = {role: own.seed_type for role, own in self._graphs.items()}
        for role, data in graphs.items():
            seeds = store_of(data, seed_types[role])
            seeds.batch_size = seeds.seed_index.shape[0]
            count_nothing_to_trim(data, self._graphs[role])
        inputs = {name: named[input_name("inputs", name)] for name in self._inputs}
        with self._around():
            return tuple(call(self.model, graphs, seed_types, inputs).values())


def call(
    model: Any, graphs: Mapping[str | None, Any], seed_types: Mapping[str | None, str], inputs: dict[str, Any]
) -> dict[str, Any]:
    """The model's outputs by name, one row a seed."""
    if None not in graphs:
        by_name = set(graphs) <= set(inspect.signature(model.forward).parameters)
        return _named(
            model(**{str(role): data for role, data in graphs.items()}, **inputs)
            if by_name
            else model(*graphs.values(), **inputs)
        )
    data, seed_type = graphs[None], seed_types[None]
    arguments, keywords = _arguments(model, data, inputs)
    result = model(*arguments, **keywords, **inputs)
    if isinstance(result, Mapping) and seed_type in result:
        result = result[seed_type]
    # Seeds are the first rows, whether the model gives a row for each vertex or only for each seed.
    seeds = store_of(data, seed_type).seed_index
    return {name: output.index_select(0, seeds) for name, output in _named(result).items()}


def _arguments(model: Any, data: Any, inputs: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    required = [
        name
        for name, parameter in inspect.signature(model.forward).parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind != parameter.VAR_KEYWORD
        and name not in inputs
    ]
    if len(required) == 1:
        return [data], {}

    def collect(key: str) -> Any:
        return data.collect(key) if isinstance(data, HeteroData) else data[key]

    for name in required[2:]:
        if not _ATTRIBUTE_ARGUMENT.fullmatch(name):
            raise InvalidInput(
                f"the model's forward needs {name!r}, which is not edge_weight, edge_attr, batch, score, "
                "num_sampled_nodes, num_sampled_edges or one of the loader's inputs; to read anything else, "
                "write it as forward(self, data)"
            )
        if name.removesuffix("_dict") not in data:
            raise InvalidInput(f"the model's forward needs {name!r}, which this query's samples do not have")
    return [collect("x"), collect("edge_index")], {
        name: collect(name.removesuffix("_dict")) for name in required[2:]
    }


def _named(result: Any) -> dict[str, Any]:
    if isinstance(result, tuple | list):
        result = {f"output_{number}": output for number, output in enumerate(result)}
    named = dict(result) if isinstance(result, Mapping) else {"output": result}
    if not named or not all(
        isinstance(name, str) and torch.is_tensor(v) and v.ndim for name, v in named.items()
    ):
        raise InvalidInput("a model must return a tensor with one row a seed, or a tuple or dict of those")
    return named
