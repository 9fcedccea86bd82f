"""Lets PyG's own code be exported for samples of every size. As written, it turns some sizes into constants.

Under PyTorch's tracing exporter a size is a tensor with no axes, and stays variable only while it is one.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import onnx
import torch
import torch_geometric
from torch_geometric.data import HeteroData
from torch_geometric.nn import Aggregation, HeteroLinear, RGCNConv
from torch_geometric.nn.pool import glob
from torch_geometric.utils import _scatter, scatter

from helios.errors import InvalidInput
from helios.pyg.spelling import FOR_BOTH_EXPORTERS, FOR_THE_TRACER, Spelling, Spellings


def suits_the_tracer(model: Any) -> bool:
    """Layers that split their rows by type take `torch.export` many seconds, if it can follow them at all."""
    return any(isinstance(layer, HeteroLinear | RGCNConv) for layer in model.modules())


@contextlib.contextmanager
def traceable(dynamo: bool) -> Iterator[None]:
    """For the model's `forward`, while it is exported."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_replaced(torch_geometric.backend, "use_segment_matmul", False))
        stack.enter_context(_replaced(HeteroLinear, "forward", _hetero_linear))
        if not dynamo:
            # PyG's own way to export a maximum is wrong where all of its values are negative.
            stack.enter_context(_replaced(_scatter, "is_in_onnx_export", lambda: False))
            stack.enter_context(_replaced(glob, "scatter", _pooled))
            stack.enter_context(_replaced(Aggregation, "__call__", _aggregated))
            stack.enter_context(_replaced(HeteroData, "to_homogeneous", _to_homogeneous))
        stack.enter_context(Spelling(_FOR_DYNAMO if dynamo else _FOR_TRACER))
        yield


def allow_empty_rows(graph: Any) -> None:
    """Mends the tracer's ONNX graph, in which a computed length of 0 means "as long as before" to `Reshape`."""
    with_zero = {
        node.output[0]
        for node in graph.node
        if node.op_type == "Constant" and node.attribute[0].t.data_type == onnx.TensorProto.INT64
        if 0 in onnx.numpy_helper.to_array(node.attribute[0].t)
    }
    for node in graph.node:
        if node.op_type == "Concat" and with_zero.intersection(node.input):
            with_zero.add(node.output[0])
        # The exporter means that where it has written the 0 itself.
        elif node.op_type == "Reshape" and node.input[1] not in with_zero:
            del node.attribute[:]
            node.attribute.append(onnx.helper.make_attribute("allowzero", 1))


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _hetero_linear(self: Any, x: Any, type_vec: Any) -> Any:
    """PyG's own sorts the rows by type, and finds each type's first row with an operator that ONNX lacks."""
    if self.is_sorted and torch.jit.is_tracing() and (type_vec[1:] < type_vec[:-1]).any():
        raise InvalidInput(
            "a HeteroLinear with is_sorted=True gets unsorted types, so PyG applies the wrong weights. HGTConv "
            "does that if its metadata has the relations in another order than a batch; pass batch.metadata()"
        )
    rows = [(type_vec == kind).nonzero()[:, 0] for kind in range(self.num_types)]
    by_type = torch.cat([x.index_select(0, own) @ self.weight[kind] for kind, own in enumerate(rows)])
    order = torch.cat(rows)
    out = by_type.index_select(0, torch.zeros_like(type_vec).scatter(0, order, torch.arange(order.size(0))))
    return out if self.bias is None else out + self.bias[type_vec]


def _to_homogeneous(self: Any, *options: Any, _own: Any = HeteroData.to_homogeneous, **named: Any) -> Any:
    """It joins every tensor of the vertex types, and would take `batch_size` for one."""
    data = copy.copy(self)
    for store in data.node_stores:
        store.pop("batch_size", None)
    return _own(data, *options, **named)


def _pooled(x: Any, batch: Any, dim: int, dim_size: Any, reduce: str) -> Any:
    return scatter(x, batch, dim, batch.max() + 1 if dim_size is None else dim_size, reduce)


def _aggregated(
    self: Any,
    x: Any,
    index: Any = None,
    ptr: Any = None,
    dim_size: Any = None,
    *options: Any,
    _own: Any = Aggregation.__call__,
    **named: Any,
) -> Any:
    if dim_size is None and ptr is None and index is not None:
        dim_size = index.max() + 1
    return _own(self, x, index, ptr, dim_size, *options, **named)


def _embedding(input: Any, weight: Any, *options: Any, **named: Any) -> Any:
    """A negative index must fail, as it does in PyTorch. ONNX would count it from the table's end."""
    beyond = torch.where(input < 0, input - weight.size(0), input)
    return torch.nn.functional.embedding(beyond, weight, *options, **named)


def _is_size(value: Any) -> bool:
    return torch.is_tensor(value) and value.dim() == 0 and value.dtype == torch.int64


def _added(tensor: Any, other: Any, **named: Any) -> Any:
    """After `offsets[key] = total`, `total += size` must leave the offset alone, as it does with numbers."""
    return tensor.add(other, **named) if _is_size(tensor) else tensor.add_(other, **named)


def _tensor(data: Any, **options: Any) -> Any:
    """`torch.tensor` would copy the values of the sizes in a list."""

    def holds_size(item: Any) -> bool:
        return any(map(holds_size, item)) if isinstance(item, list | tuple) else _is_size(item)

    if not holds_size(data):
        return torch.tensor(data, **options)
    if _is_size(data):
        return data.to(options.get("dtype") or data.dtype)
    return torch.stack([_tensor(item, **options) for item in data])


def _full(size: Any, fill_value: Any, **options: Any) -> Any:
    """The tracer breaks on True and False."""
    if isinstance(fill_value, bool):
        fill_value, options = int(fill_value), options | {"dtype": options.get("dtype") or torch.bool}
    return torch.full(size, fill_value, **options)


def _repeat_interleave(input: Any, repeats: Any = None, dim: int | None = None, **options: Any) -> Any:
    """The exporter's own keeps the traced counts, or cannot repeat a row no times."""
    if not torch.is_tensor(repeats) or repeats.dim() != 1 or int(repeats.size(0)) == 1:
        given = () if repeats is None else (repeats, dim)
        return torch.repeat_interleave(input, *given, **options)
    ends = repeats.cumsum(0)
    steps = ends.new_zeros(repeats.sum() + 1).scatter_add(0, ends, torch.ones_like(ends))
    return (input.flatten() if dim is None else input).index_select(dim or 0, steps.cumsum(0)[:-1])


def _tensor_split(input: Any, sections: Any, dim: int = 0) -> Any:
    """The exporter's own guesses a length that it has lost track of."""
    if not isinstance(sections, int):
        return torch.tensor_split(input, sections, dim)
    least, longer = torch.div(input.size(dim), sections, rounding_mode="floor"), input.size(dim) % sections
    starts = [least * part + longer.clamp(max=part) for part in range(sections + 1)]
    before = (slice(None),) * (dim % input.dim())
    return tuple(input[(*before, slice(starts[part], starts[part + 1]))] for part in range(sections))


def _scatter_reduce(
    input: Any, dim: int, index: Any, src: Any, reduce: str, include_self: bool = True
) -> Any:
    """ONNX always includes the old value. In a maximum or a minimum, any of the new ones can stand for it."""
    if not include_self and reduce in ("amax", "amin"):
        input, include_self = input.scatter(dim, index, src), True
    return input.scatter_reduce(dim, index, src, reduce, include_self=include_self)


_FOR_DYNAMO: Spellings = {**FOR_BOTH_EXPORTERS, torch.nn.functional.embedding: _embedding}
_FOR_TRACER: Spellings = {
    **FOR_THE_TRACER,
    **_FOR_DYNAMO,
    torch.Tensor.add_: _added,
    torch.Tensor.__iadd__: _added,
    torch.tensor: _tensor,
    torch.full: _full,
    torch.repeat_interleave: _repeat_interleave,
    torch.Tensor.repeat_interleave: _repeat_interleave,
    torch.tensor_split: _tensor_split,
    torch.Tensor.tensor_split: _tensor_split,
    torch.scatter_reduce: _scatter_reduce,
    torch.Tensor.scatter_reduce: _scatter_reduce,
    torch.Tensor.scatter_reduce_: lambda out, *given, **named: out.copy_(
        _scatter_reduce(out, *given, **named)
    ),
}
