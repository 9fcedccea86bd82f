"""The process that a serving worker starts as. It holds the ports and the shared memory, and tends the others.

It forks the keeper and the readers, so they share its code and start again in a moment. For that it must
never open the log or RocksDB, whose threads and locks a fork would not survive.
"""

import gc
import socket
import threading
import time
from functools import partial
from typing import Any

from helios.process.children import Child, forking
from helios.process.compiling import jobs
from helios.process.compiling.launch import load_compiled
from helios.process.listening import Endpoint
from helios.process.signals import stop_on_signals
from serving_worker.keeper import run_keeper
from serving_worker.reading.reader import run_reader
from serving_worker.shared.memory import SharedMemory

_KEEPER_SILENCE_S = 10.0
_READER_SILENCE_S = 3.0  # its connections wait this long, and so may the keeper, for the rows that it reads
_STOP_S = 28.0
_LOOK_S = 0.05


class Family:
    def __init__(
        self, name: str, endpoint: Endpoint, readers: int, shard: int, cache_mb: int, options: dict[str, Any]
    ) -> None:
        self._name, self._endpoint, self._memory = name, endpoint, SharedMemory(readers)
        self._shard, self._cache_mb, self._options = shard, cache_mb, options
        # It stays open here while the keeper restarts, so requests for the keeper wait in its queue.
        self._keeper_socket = socket.socket(socket.AF_UNIX)
        self._keeper_socket.bind("")  # the system picks a name, which is in no folder
        self._keeper_socket.listen(4096)

    def run(self) -> int:
        """Until it is told to stop, the keeper exits or a reader fails. Gives the worker's exit status."""
        load_compiled(jobs.for_serving())
        gc.freeze()  # a child's collector would write to every object, and so copy its page
        stopping = threading.Event()
        stop_on_signals(stopping)
        keeper = Child(f"the keeper of {self._name}", forking("helios-keeper", self._keep))
        readers = [self._reader(slot) for slot in range(1, self._memory.readers + 1)]
        # One that exits with an error has met what another would meet too, so that ends the worker.
        while not stopping.wait(_LOOK_S) and not (_has_exited(keeper) or any(map(_has_failed, readers))):
            keeper.keep_running(_KEEPER_SILENCE_S, restarts=lambda code: code < 0)
            for reader in readers:
                reader.keep_running(_READER_SILENCE_S, restarts=lambda code: code <= 0)
        self._stop(keeper, readers)
        return int(any(map(_has_failed, [keeper, *readers])))

    def _reader(self, slot: int) -> Child:
        start = forking("helios-reader", partial(self._read, slot))
        return Child(f"reader {slot} of {self._name}", start, on_end=partial(self._memory.forget_read, slot))

    def _keep(self) -> None:
        self._endpoint.close()
        endpoint = self._endpoint._replace(listeners=[(self._keeper_socket, None)])
        run_keeper(self._memory, endpoint, self._shard, self._cache_mb, self._options)

    def _read(self, slot: int) -> None:
        address = self._keeper_socket.getsockname()
        self._keeper_socket.close()
        run_reader(self._memory, slot, self._shard, self._endpoint.listeners, address)

    def _stop(self, keeper: Child, readers: list[Child]) -> None:
        deadline_s = time.monotonic() + _STOP_S
        self._endpoint.close()
        self._keeper_socket.close()
        for child in (keeper, *readers):
            child.ask_to_stop()
        for reader in readers:
            reader.wait(deadline_s - _STOP_S / 2)  # the keeper may be waiting for its read to end
        keeper.wait(deadline_s)


def _has_exited(child: Child) -> bool:
    """And was not killed."""
    return child.exit_code is not None and child.exit_code >= 0


def _has_failed(child: Child) -> bool:
    return (child.exit_code or 0) > 0
