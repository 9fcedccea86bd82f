"""What one graph shard asks another, and how that one replies from its own store."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct

from helios import limits
from helios.errors import Conflict, CorruptData, TooLarge, Unavailable
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.kernels.store import walkers as walker
from helios.kernels.store.lanes import NO_UPPER_BOUND
from helios.kernels.store.walks import take_trials
from helios.query.model import Plan
from helios.store.arrays import as_texts, rows_between
from helios.store.law import law_of
from helios.store.moments import Moments
from helios.store.store import Store
from helios.store.vertices import Described
from helios.store.ways import ways_of
from helios.updates.batches import Column, EdgeBatch
from helios.wire.envelope import Decoder, encode

Ask = Callable[[dict[int, bytes]], dict[int, bytes]]
"""Sends each of some other shards its question, and gives their replies."""

Reply = TypeVar("Reply")


class Describe(Struct, tag="describe"):
    vertex: str
    keys: np.ndarray
    as_of_us: np.ndarray | None
    """None if features are not wanted."""
    clock_us: np.ndarray | None


class Try(Struct, tag="try"):
    """For walkers whose HERE is on the shard, or with `only_links`, whose LAST is."""

    walkers: np.ndarray
    only_links: bool


class Tried(Struct):
    results: np.ndarray
    """NEXT_TYPE to CHOICES for each walker, or its verdict."""
    examined: int


class Fetch(Struct, tag="fetch"):
    """For the live edges of those vertices that have no more than `most`."""

    types: np.ndarray
    keys: np.ndarray
    most: np.ndarray
    clock_us: int


class Fetched(Struct):
    degrees: np.ndarray
    edges: list[tuple[int, EdgeBatch]]
    """Each with its way's `sides`. `src` is the center."""


Question = Describe | Try | Fetch

_decode_question: Decoder[Question] = Decoder(Question, "a graph shard's question")
_decode_reply: dict[type, Decoder[Any]] = {
    question: Decoder(kind, "a graph shard's reply")
    for question, kind in ((Describe, Described), (Try, Tried), (Fetch, Fetched))
}


class Shards:
    """All the shards, as one request sees them. Its own replies without encoding."""

    def __init__(self, store: Store, plan: Plan, ask: Ask | None) -> None:
        self.store, self.plan, self._ask = store, plan, ask
        self._own, self.count = (store.holding.shard, store.holding.shards) if store.holding else (0, 1)

    def ask(self, keys: np.ndarray, question: Callable[[Any], Question]) -> Iterator[tuple[Any, Any]]:
        """Asks each key's owner about its rows of them. Gives those rows with each reply."""
        if self.count == 1:
            yield slice(None), _answer(self.store, self.plan, question(slice(None)))
            return
        assert self._ask
        owners = places_of(np.ascontiguousarray(keys), SHARD_STREAM, self.count)
        rows = {shard: np.flatnonzero(owners == shard) for shard in np.unique(owners).tolist() or [self._own]}
        questions = {shard: question(own) for shard, own in rows.items()}
        others = {shard: encode(each) for shard, each in questions.items() if shard != self._own}
        replies = self._ask(others) if others else {}
        for shard, each in questions.items():
            is_own = shard == self._own
            yield (
                rows[shard],
                (
                    _answer(self.store, self.plan, each)
                    if is_own
                    else _decode_reply[type(each)](replies[shard])
                ),
            )

    def describe(self, vertex: str, keys: np.ndarray, moments: Moments | None) -> Described:
        kind = self.store.schema.vertices[vertex]
        if kind.id == "int" and not (moments and kind.features):
            return Described(None, {})
        replies = list(
            self.ask(
                keys,
                lambda rows: Describe(vertex, keys[rows], *(moments.at(rows) if moments else (None, None))),
            )
        )
        if len(replies) == 1 and (not moments or replies[0][1].features.keys() == kind.features.keys()):
            return replies[0][1]
        if moments and any(part.features.keys() != kind.features.keys() for _, part in replies):
            raise Unavailable("the graph shards do not have the same features yet")
        places = np.argsort(np.concatenate([rows for rows, _ in replies]))
        parts = [part for _, part in replies]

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


def known_texts(store: Store, vertex: str, texts: np.ndarray) -> np.ndarray:
    """As `str` objects. A text travels in another partition than its edge, so it may be missing for a moment."""
    if (texts == b"").any():
        if store.holding:
            raise Unavailable(f"the ID of a {vertex} has not reached the graph worker yet")
        raise Conflict(f"the history names a {vertex} whose ID it does not hold; read it again")
    return as_texts(texts)


def reply(store: Store, plan: Plan, question: bytes) -> bytes:
    decoded = _decode_question(question)
    _check(plan, decoded)
    return encode(_answer(store, plan, decoded))


def _check(plan: Plan, question: Question) -> None:
    """Kernels check no bounds."""
    if isinstance(question, Try):
        walkers = question.walkers
        fits = plan.is_walk and walkers.dtype == np.int64 and walkers.shape[1:] == (walker.WALKER_WORDS,)
        types = walkers[:, [walker.HERE_TYPE, walker.LAST_TYPE, walker.NEXT_TYPE]] if fits else walkers
        fits = fits and not (question.only_links and law_of(plan).away == 1)
    else:
        is_fetch = isinstance(question, Fetch)
        columns = (
            [question.types, question.most]
            if isinstance(question, Fetch)
            else [question.as_of_us, question.clock_us]
        )
        if not is_fetch and columns[0] is None and columns[1] is None:
            columns = []
        fits = all(
            each is not None and each.dtype == np.int64 and each.shape == (question.keys.size,)
            for each in [question.keys, *columns]
        )
        types = (
            question.types
            if isinstance(question, Fetch)
            else np.array([plan.types.index(question.vertex) if question.vertex in plan.types else -1])
        )
    if not fits or types.min(initial=0) < 0 or types.max(initial=0) >= len(plan.types):
        raise CorruptData("a graph shard's question does not fit its query")


def _answer(store: Store, plan: Plan, question: Question) -> Described | Tried | Fetched:
    with store.turns.reading():
        if isinstance(question, Try):
            return _tried(store, plan, question)
        if isinstance(question, Fetch):
            return _fetched(store, plan, question)
        table, as_of_us, clock_us = store.vertices[question.vertex], question.as_of_us, question.clock_us
        moments = None if as_of_us is None or clock_us is None else Moments(as_of_us, clock_us)
        return table.describe(table.numbering.find(question.keys), moments)


def _tried(store: Store, plan: Plan, question: Try) -> Tried:
    walkers, numberings = question.walkers.copy(), [store.vertices[name].numbering for name in plan.types]
    numbered = (
        [(walker.LAST_TYPE, walker.LAST), (walker.NEXT_TYPE, walker.NEXT)]
        if question.only_links
        else [(walker.HERE_TYPE, walker.HERE)]
    )
    for kind, numbering in enumerate(numberings):
        for type_column, column in numbered:
            own = walkers[:, type_column] == kind
            walkers[own, column] = numbering.find(walkers[own, column])
    verdicts, examined = take_trials(
        ways_of(store, plan, NO_UPPER_BOUND)[0], law_of(plan), walkers, question.only_links
    )
    if question.only_links:
        return Tried(verdicts, examined)
    for kind, numbering in enumerate(numberings):
        own = (walkers[:, walker.NEXT_TYPE] == kind) & (walkers[:, walker.CHOICES] > 0)
        walkers[own, walker.NEXT] = numbering.keys[walkers[own, walker.NEXT]]
    return Tried(walkers[:, walker.NEXT_TYPE : walker.CHOICES + 1], examined)


def _fetched(store: Store, plan: Plan, question: Fetch) -> Fetched:
    degrees, stretches = np.zeros(len(question.keys), np.int64), []
    for way, edges, lane in ways_of(store, plan, NO_UPPER_BOUND)[1]:
        own = np.flatnonzero(question.types == plan.types.index(way.center_type))
        moments = Moments.latest(len(own), question.clock_us)
        starts, ends = lane.live(edges.centers.find(question.keys[own]), moments, edges.kind.ttl_us)
        degrees[own] += ends - starts
        stretches.append((edges, own, starts, ends))
    batches, size = [], 0
    for edges, own, starts, ends in stretches:
        ends = np.where(degrees[own] <= question.most[own], ends, starts)
        size += int((ends - starts).sum()) * (28 + 8 * edges.standing.rows.extra.shape[1])
        check_gathered(size)
        centers = np.repeat(question.keys[own], ends - starts)
        batches.append((edges.sides, edges.batch_of(edges.standing, rows_between(starts, ends), centers)))
    return Fetched(degrees, batches)


def check_gathered(size: int) -> None:
    if size > limits.MAX_GATHERED_BYTES:
        raise TooLarge(
            f"this request needs more than {limits.MAX_GATHERED_BYTES >> 20} MiB of edges from the graph shards; "
            "ask for fewer seeds, raise epsilon, or use one graph shard"
        )
