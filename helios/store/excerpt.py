"""PageRank over several graph shards. One of them copies the edges that a request needs, and pushes over the copy.

A push over a copy that lacks some vertices says which it wanted. Once it wants none, it has done just what a
push over the whole graph would have.
"""

import numpy as np

from helios import limits
from helios.kernels.store.neighborhoods import KEY, VERTEX
from helios.kernels.store.push import HELD, UNKNOWN
from helios.store.allowance import UNBOUNDED, Allowance
from helios.store.arrays import bounds_of
from helios.store.holding import Holding
from helios.store.moments import Moments
from helios.store.pushing import Piece, pushed
from helios.store.questions import Fetch, check_gathered
from helios.store.shards import Shards, require_same_features
from helios.store.store import Store

_SEEDS_AT_ONCE = 64
_ROUND_EDGES = 500_000  # a round of questions takes about as long as visiting so many


class Excerpt:
    def __init__(self, shards: Shards) -> None:
        self._shards, self._plan = shards, shards.plan
        self._repeats = Allowance(2 * limits.MAX_PUSHED_EDGES, "ask for fewer seeds, or use one graph shard")
        self._start()

    def pushed(self, keys: np.ndarray, moments: Moments, allowance: Allowance) -> Piece:
        if self._store.nbytes > limits.MAX_GATHERED_BYTES // 2:
            self._start()
        keys, clock_us = keys[:_SEEDS_AT_ONCE], int(moments.clock_us[0])
        moments, seeds = moments.at(slice(len(keys))), np.unique(self._numberings[0].give(keys))
        degrees, _ = self._known()
        wanted = np.zeros(len(degrees), np.int64)
        wanted[seeds[degrees[seeds] != HELD]] = UNBOUNDED
        while True:
            if wanted.any():
                self._fetch(wanted, clock_us)
            piece, wanted = self._push(keys, moments, allowance)
            if piece.visited > allowance.left:
                return piece
            keys, moments = keys[: piece.seeds], moments.at(slice(piece.seeds))
            if not wanted.any():
                break
            self._repeats.spend(piece.visited + _ROUND_EDGES)
        # Chosen vertices that never pushed are often hubs, and only their edges to each other are needed.
        chosen = piece.vertices[:, VERTEX]
        wanted[chosen[self._known()[0][chosen] != HELD]] = UNBOUNDED
        if not wanted.any():
            return piece
        self._fetch(wanted, clock_us, only_to=np.unique(piece.vertices[:, KEY]))
        return self._push(keys, moments, allowance)[0]

    def _push(self, keys: np.ndarray, moments: Moments, allowance: Allowance) -> tuple[Piece, np.ndarray]:
        degrees, _ = self._known()
        wanted = np.zeros(len(degrees), np.int64)
        return pushed(self._store, self._plan, keys, moments, allowance, degrees, wanted), wanted

    def _start(self) -> None:
        self._store = Store(self._shards.store.schema, Holding.of([self._plan]))
        self._numberings = [self._store.vertices[name].numbering for name in self._plan.types]
        self._degrees = [np.empty(0, np.int64) for _ in self._numberings]

    def _known(self) -> tuple[np.ndarray, np.ndarray]:
        """The degrees in the kernel's numbering of all types, and where each type starts."""
        self._degrees = [
            np.append(old, np.full(numbering.count + 1 - len(old), UNKNOWN))
            for old, numbering in zip(self._degrees, self._numberings, strict=True)
        ]
        return np.concatenate(self._degrees), bounds_of(np.array(list(map(len, self._degrees))))

    def _fetch(self, wanted: np.ndarray, clock_us: int, only_to: np.ndarray | None = None) -> None:
        vertices, (degrees, bases) = np.flatnonzero(wanted), self._known()
        types, most = bases.searchsorted(vertices, "right") - 1, wanted[vertices]
        keys = np.concatenate([numbering.keys[: numbering.count + 1] for numbering in self._numberings])[
            vertices
        ]
        for rows, fetched in self._shards.ask(
            keys, lambda rows: Fetch(types[rows], keys[rows], most[rows], clock_us, only_to)
        ):
            if only_to is None:
                degrees[vertices[rows]] = np.where(fetched.degrees <= most[rows], HELD, fetched.degrees)
            for sides, batch in fetched.edges:
                require_same_features(batch.features, self._store.schema.edges[batch.edge].features)
                self._store.edges[batch.edge, sides].add(batch)
            check_gathered(self._store.nbytes)
        self._degrees = np.split(degrees, bases[1:-1])
