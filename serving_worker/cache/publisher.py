"""Tells the readers what they may answer from, and until when."""

import threading
import time
from collections.abc import Callable

from helios.cluster.presence import ALIVE_S, BEAT_S
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from serving_worker.cache.follower import Follower
from serving_worker.shared.directory import Directory, Peer, decode_directory, encode_directory
from serving_worker.shared.memory import ANSWER_UNTIL_MS, REGION_BYTES, REGIONS, VERSION, SharedMemory

# Readers answer for this long without their keeper. A barrier stops waiting for a silent worker if its shard
# has another, so they must have stopped by then. With no other, the barrier waits for the next keeper.
_LEASE_S, _LONE_LEASE_S = ALIVE_S - 1.5 * BEAT_S, 60.0
_RENEW_S = 0.2


class Publisher:
    """Any thread may call it. A new keeper leaves the last one's tables to the readers until it has its own."""

    def __init__(self, memory: SharedMemory, follower: Follower, peers: Callable[[], list[Peer]]) -> None:
        self._memory, self._follower, self._peers = memory, follower, peers
        self._lock = threading.Lock()
        self._catalog: tuple[Catalog | None, bytes] = None, b""
        self._known_peers: list[Peer] = []
        memory.wait_for_readers()  # the last keeper may have died before it had
        self._published = decode_directory(memory.directory(memory.words[VERSION]))
        self._inherited = sorted(listed.place.region for listed in self._published.tables.values())
        for after, before in zip([0, *self._inherited], [*self._inherited, REGIONS], strict=True):
            memory.free((after + 1) * REGION_BYTES, before * REGION_BYTES)
        self._inherited_bytes = memory.nbytes
        follower.cache.share(self.publish, self._inherited)

    @property
    def has_inherited(self) -> bool:
        """Whether readers may still be answering from the last keeper's rows."""
        return bool(self._inherited)

    def keep_renewing(self) -> None:
        """For a thread of its own, since neither a slow log nor a long load should stop the readers."""
        while True:
            self.renew()
            time.sleep(_RENEW_S)

    def renew(self) -> None:
        self._known_peers = self._peers()
        if not self._inherited:
            is_alone = all(peer.shard != self._follower.shard for peer in self._known_peers)
            until_s = time.monotonic() + (_LONE_LEASE_S if is_alone else _LEASE_S)
            self._memory.words[ANSWER_UNTIL_MS] = int(1000 * until_s)
        self.publish()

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
            and 1000 * time.monotonic() < self._memory.words[ANSWER_UNTIL_MS]
            and self._inherited_bytes + cache.nbytes <= cache.budget_bytes
        )

    def _directory(self) -> Directory:
        follower, catalog = self._follower, self._follower.catalog
        if catalog is not self._catalog[0]:
            self._catalog = catalog, encode(catalog)
        tables = follower.cache.listed(follower.whole) if follower.caught_up else {}
        return Directory(self._catalog[1], tables, self._known_peers)
