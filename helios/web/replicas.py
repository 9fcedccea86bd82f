"""Which of the other workers to ask first."""

import random
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from helios.clock import CLOCK
from helios.cluster.presence import Roster

_SHUNNED_S = 2.0


class Peer(NamedTuple):
    """Another serving worker, or a graph worker."""

    shard: int
    url: str
    ready: bool
    alive: bool
    graph_shards: int = 0
    """The number of shards in a graph worker's set. It is 0 for a serving worker."""


def peers_in(roster: Roster, own_id: str) -> list[Peer]:
    now_s = CLOCK.now_s()
    return sorted(
        Peer(beat.shard or 0, beat.url, beat.ready, heard.is_alive(now_s), beat.shards or 0)
        for heard in roster.workers.values()
        if (beat := heard.beat).role in ("serving", "graph") and beat.id != own_id
    )


class Replicas:
    def __init__(self, known: Callable[[], list[Peer]]) -> None:
        self._known = known
        self._failed_at_s: dict[str, float] = {}

    def replicas(self, shard: int, graph_shards: int = 0) -> list[str]:
        """Best first, and in random order among equals. A silent one may only be cut off from the log."""
        others = [peer for peer in self._known() if peer.shard == shard and peer.graph_shards == graph_shards]
        return [peer.url for peer in (self._ranked(others) if len(others) > 1 else others)]

    def shun(self, url: str) -> None:
        self._failed_at_s = {each: at for each, at in self._failed_at_s.items() if self.is_shunned(each)}
        self._failed_at_s[url] = time.monotonic()

    def is_shunned(self, url: str) -> bool:
        return url in self._failed_at_s and time.monotonic() - self._failed_at_s[url] < _SHUNNED_S

    def _ranked(self, peers: Iterable[Peer]) -> list[Peer]:
        return sorted(
            peers,
            key=lambda peer: (not peer.ready, not peer.alive, self.is_shunned(peer.url), random.random()),
        )
