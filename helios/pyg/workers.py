"""Makes an epoch's batches in PyTorch's worker processes, and brings them back in order."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

_AHEAD = 2
"""How many batches each worker may make before they are asked for."""


def in_workers(batch_at: Callable[[int], Any], count: int, workers: int) -> Iterator[Any]:
    workers = min(workers, count)
    # One more for each worker than can be under way, so no block is written before its last batch was copied.
    blocks = workers * (_AHEAD + 1)
    loader = torch.utils.data.DataLoader(
        _Packed(batch_at, count, blocks),
        batch_size=None,
        num_workers=workers,
        prefetch_factor=_AHEAD,
        collate_fn=tuple,
        generator=torch.Generator(),  # or its own draw would shift the shuffles and dropout that follow
    )
    batches: Any = iter(loader)
    mapped = deque[Any](maxlen=blocks)  # PyTorch maps a block only once, as long as something holds it
    try:
        for outline, memory, bounds in batches:
            mapped.append(memory)
            buffers = [part.copy() for part in np.split(memory.numpy(), bounds)[:-1]]
            yield pickle.loads(outline, buffers=buffers)
    finally:
        # PyTorch leaves this to garbage collection, which a traceback that is kept puts off for good.
        batches._shutdown_workers()


class _Packed(torch.utils.data.Dataset):
    """Each batch in one of a few blocks of shared memory, which are used in turn.

    PyTorch would give every tensor a new block, which is slow and keeps a file open for as long as it lives.
    """

    def __init__(self, batch_at: Callable[[int], Any], count: int, blocks: int) -> None:
        self._batch_at, self._count = batch_at, count
        self._blocks: list[Any] = [None] * blocks

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> tuple[bytes, Any, list[int]]:
        outline, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _TensorsAsArrays(outline, 5, buffer_callback=buffers.append).dump(self._batch_at(number))
        parts = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        bounds = np.cumsum([len(part) for part in parts]).tolist()
        turn, size = number % len(self._blocks), bounds[-1]
        if self._blocks[turn] is None or len(self._blocks[turn]) < size:
            self._blocks[turn] = torch.empty(size + size // 4, dtype=torch.uint8).share_memory_()
        np.concatenate(parts, out=self._blocks[turn].numpy()[:size])
        return outline.getvalue(), self._blocks[turn], bounds


class _TensorsAsArrays(pickle.Pickler):
    """Pickle hands over an array's bytes without a copy, but not a tensor's."""

    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.numpy(),)) if type(value) is torch.Tensor else NotImplemented
