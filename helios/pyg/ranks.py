"""Shares out a loader's rows among the ranks of `torch.distributed`."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from helios.errors import InvalidInput


class Share:
    """This rank's rows. All shares have one length, since a rank with a batch more would wait forever."""

    def __init__(self, count: int, seeds: Iterable[np.ndarray], shuffle: bool) -> None:
        self.rank, self._ranks = _rank_and_count()
        self._count, self._shuffle = count, shuffle
        self._digests = [zlib.crc32(_as_bytes(ids)) for ids in seeds]

    def __len__(self) -> int:
        return -(-self._count // self._ranks)

    def next_epoch(self) -> np.ndarray:
        """Waits for every rank. Each may have seeded PyTorch in its own way, so all take the first's draw."""
        self.rank, self._ranks = _rank_and_count()  # it may have been pickled on another rank
        draw = int(torch.randint(2**62, ())) if self._shuffle else 0
        told: list[Any] = [None] * self._ranks
        torch.distributed.all_gather_object(told, ((self._digests, self._shuffle), draw))
        first, draw = told[0]
        for rank, (other, _) in enumerate(told):
            if other != first:
                raise InvalidInput(
                    f"the loaders of ranks 0 and {rank} differ in their seeds or in shuffle; "
                    "with distributed=True, give every rank all the seeds, in the same order"
                )
        order = np.arange(self._count)
        if self._shuffle:
            order = torch.randperm(self._count, generator=torch.Generator().manual_seed(draw)).numpy()
        return np.resize(order, len(self) * self._ranks)[self.rank :: self._ranks].copy()


def _rank_and_count() -> tuple[int, int]:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise InvalidInput(
            "distributed=True needs a process group; call torch.distributed.init_process_group first"
        )
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def _as_bytes(ids: np.ndarray) -> bytes:
    return "\0".join(ids).encode() if ids.dtype == object else ids.tobytes()
