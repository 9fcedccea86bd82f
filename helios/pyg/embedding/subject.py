"""A private copy of the user's model, and how it is called on a whole graph."""

import contextlib
import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.nn.parameter import is_lazy
from torch_geometric.nn import GCNConv, MessagePassing, Sequential

from helios.errors import HeliosError, InvalidInput
from helios.models.tensors import Relation as Key
from helios.pyg.exporting import first_line


class Tensors(NamedTuple):
    x: dict[str, Any]
    edge_index: dict[Key, Any]
    edge_weight: dict[Key, Any]


class Subject:
    """It is on the CPU, in evaluation mode, and knows which of its layers is running."""

    def __init__(self, model: Any, takes_dicts: bool) -> None:
        self.model, self._takes_dicts = _copy_of(getattr(model, "_orig_mod", model)), takes_dicts
        self.weights_argument = _weights_argument(self.model)
        self._places = {
            layer: f"the {type(layer).__name__} at model.{name}" if name else "the model's forward"
            for name, layer in self.model.named_modules()
        }
        self._running: list[Any] = []
        self._lazy = [layer for layer in self._places if _is_lazy(layer)]
        for layer, place in self._places.items():
            if isinstance(layer, torch.jit.ScriptModule):
                raise InvalidInput(
                    f"cannot export {place}: it is TorchScript; pass the model as it was written"
                )
            layer.register_forward_pre_hook(self._enter, prepend=True)
            layer.register_forward_hook(self._leave)

    def refusal(self, reason: str, layer: Any = None) -> InvalidInput:
        """Names the layer, or else the one that is running."""
        return InvalidInput(
            f"cannot export {self._places[self.running if layer is None else layer]}: {reason}"
        )

    def table_with(self, counts: Collection[int]) -> str | None:
        """The name of a tensor that seems to hold something for each vertex of a graph with these counts."""
        for place, layer in self.model.named_modules(prefix="model"):
            is_stock = type(layer).__module__.startswith(("torch.", "torch_geometric."))
            if isinstance(layer, torch.nn.Embedding) or not is_stock:
                for name, own in (vars(layer) | layer._parameters | layer._buffers).items():
                    if torch.is_tensor(own) and not is_lazy(own) and own.dim() and len(own) in counts:
                        return f"{place}.{name}"
        return None

    @property
    def running(self) -> Any:
        return self._running[-1] if self._running else self.model

    def __call__(self, graph: Tensors, what: str) -> dict[str | None, Any]:
        """The outputs as matrices, by vertex type. A lone tensor is under None."""
        x, edge_index, weights = (
            dict(own) if self._takes_dicts else next(iter(own.values())) for own in graph
        )
        self._running.clear()
        try:
            result = self.model(x, edge_index, **dict.fromkeys(self.weights_argument, weights))
        except HeliosError:
            raise
        except Exception as error:
            raise self.refusal(f"it fails on {what}: {first_line(error) or type(error).__name__}") from error
        named = dict(result) if isinstance(result, Mapping) else {None: result}
        named = {name: output for name, output in named.items() if output is not None}
        if not named or not all(
            name in (None, *graph.x) and torch.is_tensor(output) and output.dim() in (1, 2)
            for name, output in named.items()
        ):
            raise self.refusal(
                "it must return a vector or a matrix with one row a vertex, or a dict of those by vertex type"
            )
        return {name: output.unsqueeze(1) if output.dim() == 1 else output for name, output in named.items()}

    @contextlib.contextmanager
    def replacing_convs(self, forward: Any) -> Iterator[None]:
        """`forward` takes the layer, and then its arguments."""
        convs = {
            layer: vars(layer).get("forward") for layer in self._places if isinstance(layer, MessagePassing)
        }
        for conv, own in convs.items():
            if own is not None:
                raise self.refusal("its forward was replaced", conv)
            conv.forward = partial(forward, conv)
        try:
            yield
        finally:
            for conv in convs:
                del conv.forward

    def _enter(self, layer: Any, _: Any) -> None:
        self._running.append(layer)
        if layer in self._lazy:
            raise self.refusal(
                "it is lazy and has never run, so it has no weights; call the model once first"
            )

    def _leave(self, *_: Any) -> None:
        self._running.pop()


def _copy_of(model: Any) -> Any:
    # A tensor that a layer kept from training is part of a graph of gradients, which cannot be copied.
    kept = [value for layer in model.modules() for value in tensors_in(list(vars(layer).values()))]
    try:
        own = copy.deepcopy(model, {id(value): value.detach().clone() for value in kept if not value.is_leaf})
    except Exception as error:
        raise InvalidInput(
            f"the export works on a copy of the model, and cannot make one: {error}"
        ) from error
    for layer in own.modules():
        if isinstance(layer, GCNConv):  # its cache holds the edges of the graph that it was trained on
            layer.cached, layer._cached_edge_index = False, None
    for parameter in own.parameters():
        parameter.requires_grad = False
    return own.cpu().float().eval()


def tensors_in(value: Any) -> Iterator[Any]:
    if torch.is_tensor(value):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def _is_lazy(layer: Any) -> bool:
    return any(map(is_lazy, (*layer.parameters(recurse=False), *layer.buffers(recurse=False))))


def _weights_argument(model: Any) -> list[str]:
    """The name of the edge weights, if `forward` cannot do without them."""
    signature = inspect.signature(model.forward)
    if isinstance(model, Sequential):  # its forward may take anything
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in model.signature.param_dict])
    names = [
        name
        for name, parameter in list(signature.parameters.items())[2:]
        if parameter.default is parameter.empty and "weight" in name
    ][:1]
    try:
        signature.bind("x", "edge_index", **dict.fromkeys(names))
    except TypeError:
        raise InvalidInput(
            f"the model's forward takes ({', '.join(signature.parameters)}), and it must take "
            "(x, edge_index) or (x, edge_index, edge_weight), or their dicts"
        ) from None
    return names
