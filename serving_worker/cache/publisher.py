"""Tells the readers what they may answer from, and until when."""

import threading
import time
from collections.abc import Callable

from helios.cluster.presence import ALIVE_S, BEAT_S
from helios.web.replicas import Peer
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from serving_worker.cache.follower import Follower
from serving_worker.shared.directory import Directory, decode_directory, encode_directory
from serving_worker.shared.memory import ANSWER_UNTIL_MS, REGION_BYTES, REGIONS, VERSION, SharedMemory

# Readers answer for this long without a keeper. They must have stopped by when a barrier passes a silent worker by.
_LEASE_S = ALIVE_S - 1.5 * BEAT_S
_INHERITED_S = 60.0  # barriers wait while readers answer from an earlier keeper's rows
_RENEW_S = 0.2


class Publisher:
    """Any thread may call it. A new keeper leaves the last one's tables to the readers until it has its own."""

    def __init__(self, memory: SharedMemory, follower: Follower, peers: Callable[[], list[Peer]]) -> None:
        self._memory, self._follower, self._peers = memory, follower, peers
        self._lock, self._lease_lock = threading.Lock(), threading.Lock()
        self._started_s, self._has_withdrawn = time.monotonic(), False
        self._catalog: tuple[Catalog | None, bytes] = None, b""
        self._known_peers: list[Peer] = []
        memory.wait_for_readers()  # the last keeper may have died before it had
        self._published = decode_directory(memory.directory(memory.words[VERSION]))
        self._inherited = sorted(listed.place.region for listed in self._published.tables.values())
        for after, before in zip([0, *self._inherited], [*self._inherited, REGIONS], strict=True):
            memory.free((after + 1) * REGION_BYTES, before * REGION_BYTES)
        self._inherited_bytes = memory.nbytes
        follower.cache.share(self.publish, self._inherited)

    def reach(self, catalog_version: int, ends: dict[int, int]) -> tuple[bool, bool]:
        """As `Follower.reach`. While readers may answer from an earlier keeper's rows, a barrier has to wait."""
        is_stale = bool(self._inherited)
        answering, reached = self._follower.reach(catalog_version, ends)
        return answering or is_stale, reached and not is_stale

    def keep_renewing(self) -> None:
        """For a thread of its own, since neither a slow log nor a long load should stop the readers."""
        while True:
            self.renew()
            time.sleep(_RENEW_S)

    def renew(self) -> None:
        """Only once this keeper has been heard. An inherited lease that has ended may have let a barrier pass."""
        self._known_peers = self._peers()
        with self._lease_lock:
            if not self._has_withdrawn and (not self._inherited or self._memory.is_leased()):
                self._memory.words[ANSWER_UNTIL_MS] = int(1000 * (time.monotonic() + _LEASE_S))
        self.publish()

    def withdraw(self) -> None:
        """For before the worker says that it is leaving, after which no barrier waits for it."""
        with self._lease_lock:
            self._has_withdrawn, self._memory.words[ANSWER_UNTIL_MS] = True, 0

    def publish(self) -> None:
        """Once it returns, no reader goes by an older state of this keeper's."""
        with self._lock:
            if self._inherited and self._may_keep_inherited():
                return
            directory = self._directory()
            if directory != self._published:
                self._memory.replace_directory(encode_directory(directory))
                self._published = directory
            for region in self._inherited:
                self._memory.free(region * REGION_BYTES, (region + 1) * REGION_BYTES)
            self._inherited = []

    def _may_keep_inherited(self) -> bool:
        cache = self._follower.cache
        return (
            not self._follower.caught_up
            and self._memory.is_leased()
            and time.monotonic() - self._started_s < _INHERITED_S
            and self._inherited_bytes + cache.nbytes <= cache.budget_bytes
        )

    def _directory(self) -> Directory:
        follower, catalog = self._follower, self._follower.catalog
        if catalog is not self._catalog[0]:
            self._catalog = catalog, encode(catalog)
        tables = follower.cache.listed(follower.whole) if follower.caught_up else {}
        return Directory(self._catalog[1], tables, self._known_peers)
