"""Finds the tensors that a change in place reaches in PyTorch, and may not reach in the exported model."""

from collections import defaultdict
from typing import Any

import torch

from helios.pyg.embedding.subject import tensors_in
from helios.pyg.spelling import Spellings


def _copying(function: Any) -> Any:
    return lambda *arguments, **keywords: function(*arguments, **keywords).clone()


SLICES_AS_COPIES: Spellings = {
    function: _copying(function)
    for function in (
        torch.Tensor.__getitem__,
        torch.Tensor.select,
        torch.Tensor.narrow,
        torch.select,
        torch.narrow,
    )
}
"""The exporter gives an assignment within a slice to the whole tensor instead, if both are on one line of source."""


class SharedMemory:
    """The exporter can be trusted to carry a change only to the tensor on which it was made.

    No comparison shows the loss while the change does nothing to the data, as a clamp of outliers may.
    """

    def __init__(self) -> None:
        # By id. Holding the tensors keeps their ids and addresses from being used again.
        self._by_address = defaultdict[int, dict[int, Any]](dict)
        self._changed_through = defaultdict[int, set[int]](set)

    def misses_a_change(self, tensor: Any) -> bool:
        return bool(self._changed_through.get(id(tensor)))

    def note_tensors(self, tensors: list[Any]) -> None:
        for own in tensors:
            self._by_address[_address(own)][id(own)] = own

    def note_change(self, tensor: Any, index: Any = ...) -> None:
        """An index with a tensor in it could pick any cell of another graph."""
        changed = _cells(tensor)[... if list(tensors_in(index)) else index].contiguous()
        for key, other in self._by_address[_address(tensor)].items():
            if other is not tensor and torch.isin(_cells(other).contiguous(), changed).any():
                self._changed_through[key].add(id(tensor))

    def note_assignment(self, tensor: Any, index: Any, value: Any) -> None:
        """`x[:, 0] *= 2` changes a view, and then assigns it to its own place."""
        changers = self._changed_through[id(tensor)]
        if id(value) in changers and torch.equal(_cells(tensor)[index], _cells(value)):
            changers.remove(id(value))


def version_of(tensor: Any) -> int:
    """It rises with each change in place."""
    return 0 if tensor.is_inference() else int(tensor._version)


def _address(tensor: Any) -> int:
    return int(tensor.untyped_storage().data_ptr()) if tensor.layout == torch.strided else id(tensor)


def _cells(tensor: Any) -> Any:
    """Each element's place in the memory."""
    count = tensor.untyped_storage().nbytes() // tensor.element_size()
    return torch.arange(count).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
