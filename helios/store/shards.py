"""All the graph shards, as the one that answers a request sees them. There may be only that one."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from helios.errors import Conflict, Unavailable
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.query.model import Plan
from helios.store.arrays import as_texts
from helios.store.moments import Moments
from helios.store.questions import DECODE_REPLY, Ask, Describe, Question, answer
from helios.store.store import Store
from helios.store.vertices import Described
from helios.updates.batches import Column
from helios.wire.envelope import encode


class Shards:
    def __init__(self, store: Store, plan: Plan, ask: Ask | None) -> None:
        self.store, self.plan, self._ask = store, plan, ask
        self._own, self.count = (store.holding.shard, store.holding.shards) if store.holding else (0, 1)

    def ask(self, keys: np.ndarray, question: Callable[[Any], Question]) -> Iterator[tuple[Any, Any]]:
        """Asks each key's owner the question for its rows of `keys`. Gives those rows with each reply."""
        if self.count == 1 or not len(keys):
            yield slice(None), answer(self.store, self.plan, question(slice(None)))
            return
        assert self._ask
        owners = places_of(np.ascontiguousarray(keys), SHARD_STREAM, self.count)
        rows = {
            shard: np.flatnonzero(owners == shard) for shard in np.flatnonzero(np.bincount(owners)).tolist()
        }
        questions = {shard: question(own) for shard, own in rows.items()}
        others = {shard: encode(asked) for shard, asked in questions.items() if shard != self._own}
        replies = self._ask(others) if others else {}
        for shard, asked in questions.items():
            if shard == self._own:
                yield rows[shard], answer(self.store, self.plan, asked)
            else:
                yield rows[shard], DECODE_REPLY[type(asked)](replies[shard])

    def describe(self, vertex: str, keys: np.ndarray, moments: Moments | None) -> Described:
        """Without moments, only their IDs."""
        kind = self.store.schema.vertices[vertex]
        if kind.id == "int" and not (moments and kind.features):
            return Described(None, {})
        replies = list(
            self.ask(keys, lambda rows: Describe(vertex, keys[rows], moments and moments.at(rows)))
        )
        parts = [part for _, part in replies]
        for part in parts if moments else ():
            require_same_features(part.features, kind.features)
        if len(parts) == 1:
            return parts[0]
        places = np.argsort(np.concatenate([rows for rows, _ in replies]))

        def joined(columns: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(columns)[places]

        features = {
            name: Column(
                joined([part.features[name].values for part in parts]),
                joined([part.features[name].present for part in parts]),
            )
            for name in parts[0].features
        }
        return Described(joined([part.texts for part in parts]) if kind.id == "string" else None, features)


def require_same_features(theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    if theirs.keys() != ours.keys():
        raise Unavailable("a feature has just been added, and the graph shards do not all have it yet")


def known_texts(store: Store, vertex: str, texts: np.ndarray) -> np.ndarray:
    """As `str` objects. A text travels in another partition than its edge, so it may be missing for a moment."""
    if (texts == b"").any():
        if store.holding:
            raise Unavailable(f"the ID of a {vertex} has not reached the graph worker yet")
        raise Conflict(f"the history names a {vertex} whose ID it does not hold; read it again")
    return as_texts(texts)
