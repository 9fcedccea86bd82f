"""Other spellings of the PyTorch calls that its ONNX exporters lack, or would get wrong."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

Spellings = Mapping[Any, Callable[..., Any]]


class Spelling(TorchFunctionMode):
    """While it is entered, a call of each key goes to its value, in which calls have their usual meaning."""

    def __init__(self, spellings: Spellings) -> None:
        super().__init__()
        self._spellings = spellings

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return self._spellings.get(function, function)(*arguments, **(keywords or {}))


def _floor_divide(input: Any, other: Any) -> Any:
    """The exporter's own rounds toward zero, which no check shows while the data has no negative value."""
    return torch.div(input, other, rounding_mode="floor")


def _log_sigmoid(input: Any) -> Any:
    """The exporter's own takes the logarithm of a sigmoid that has lost its digits, or is zero."""
    return -torch.nn.functional.softplus(-input)


def _sigmoid(input: Any) -> Any:
    """onnxruntime's own is right only to 1e-7, so the logarithm of a small one would be far off."""
    return (1 + (-(input if input.is_floating_point() else input.float())).exp()).reciprocal()


def _any(input: Any, *axes: Any, **named: Any) -> Any:
    """The exporter's own adds up the whole parts, so 0.5 counts for nothing, and 1 and -1 cancel."""
    return input.bool().any(*axes, **named)


def _squeezed(input: Any, *axes: Any, **named: Any) -> Any:
    """A model may run on one vertex, and must not lose the axis of rows then."""
    if axes or named:
        return input.squeeze(*axes, **named)
    for axis in reversed(range(input.dim())):
        input = input.select(axis, 0) if int(input.size(axis)) == 1 else input
    return input


def _rms_norm(input: Any, normalized_shape: Any, weight: Any = None, eps: float | None = None) -> Any:
    squares = (input * input).mean(tuple(range(-len(normalized_shape), 0)), keepdim=True)
    x = input * (squares + (torch.finfo(input.dtype).eps if eps is None else eps)).rsqrt()
    return x if weight is None else x * weight


FOR_BOTH_EXPORTERS: Spellings = {
    torch.floor_divide: _floor_divide,
    torch.Tensor.floor_divide: _floor_divide,
    torch.Tensor.__floordiv__: _floor_divide,
    torch.Tensor.__rfloordiv__: lambda divisor, other: _floor_divide(other, divisor),
    torch.Tensor.floor_divide_: lambda tensor, other: tensor.div_(other, rounding_mode="floor"),
    torch.nn.functional.logsigmoid: _log_sigmoid,
}
FOR_THE_TRACER: Spellings = {
    **FOR_BOTH_EXPORTERS,
    torch.sigmoid: _sigmoid,
    torch.Tensor.sigmoid: _sigmoid,
    torch.any: _any,
    torch.Tensor.any: _any,
    torch.squeeze: _squeezed,
    torch.Tensor.squeeze: _squeezed,
    torch.rms_norm: _rms_norm,
    torch.nn.functional.rms_norm: _rms_norm,
}
