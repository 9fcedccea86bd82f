"""Makes an epoch's batches in PyTorch's worker processes, and brings them back in order."""

import io
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch


def in_workers(batch_at: Callable[[int], Any], count: int, workers: int) -> Iterator[Any]:
    loader = torch.utils.data.DataLoader(
        _Packed(batch_at, count),
        batch_size=None,
        num_workers=min(workers, count),
        collate_fn=tuple,
        generator=torch.Generator(),  # or its own draw would shift the shuffles and dropout that follow
    )
    batches: Any = iter(loader)
    try:
        for outline, memory, bounds in batches:
            buffers = [part.copy() for part in np.split(memory.numpy(), bounds)[:-1]]
            yield pickle.loads(outline, buffers=buffers)
    finally:
        # PyTorch leaves this to garbage collection, which a traceback that is kept puts off for good.
        batches._shutdown_workers()


class _Packed(torch.utils.data.Dataset):
    """Each batch in one block of shared memory.

    PyTorch would give every tensor its own block, which is slow and keeps a file open for as long as it lives.
    """

    def __init__(self, batch_at: Callable[[int], Any], count: int) -> None:
        self._batch_at, self._count = batch_at, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> tuple[bytes, Any, list[int]]:
        outline, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _TensorsAsArrays(outline, 5, buffer_callback=buffers.append).dump(self._batch_at(number))
        parts = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        bounds = np.cumsum([len(part) for part in parts]).tolist()
        memory = torch.empty(bounds[-1], dtype=torch.uint8).share_memory_()
        np.concatenate(parts, out=memory.numpy())
        return outline.getvalue(), memory, bounds


class _TensorsAsArrays(pickle.Pickler):
    """Pickle hands over an array's bytes without a copy, but not a tensor's."""

    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.numpy(),)) if type(value) is torch.Tensor else NotImplemented
