"""What one graph shard asks another, and how that one replies from its own store."""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import Struct

from helios import limits
from helios.errors import CorruptData, TooLarge
from helios.kernels.store import walkers as walker
from helios.kernels.store.lanes import NO_UPPER_BOUND
from helios.kernels.store.walks import take_trials
from helios.query.model import Plan
from helios.store.allowance import walk_allowance
from helios.store.arrays import parts_of, rows_between
from helios.store.law import law_of
from helios.store.moments import Moments
from helios.store.store import Store
from helios.store.vertices import Described
from helios.store.ways import ways_of
from helios.updates.batches import EdgeBatch
from helios.wire.envelope import Decoder, encode

Ask = Callable[[dict[int, bytes]], dict[int, bytes]]
"""Sends each of some other shards its question, and gives their replies."""

_READ_ROWS = 1 << 22
_WEIGHED_WALKERS = 256


class Describe(Struct, tag="describe"):
    vertex: str
    keys: np.ndarray
    moments: Moments | None
    """None if features are not wanted."""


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
    only_to: np.ndarray | None = None
    """If it is given, only their edges to vertices with these keys."""


class Fetched(Struct):
    degrees: np.ndarray
    edges: list[tuple[int, EdgeBatch]]
    """Each with its way's `sides`. `src` is the center."""


Question = Describe | Try | Fetch

_decode_question: Decoder[Question] = Decoder(Question, "a graph shard's question")
DECODE_REPLY: dict[type, Decoder[Any]] = {
    question: Decoder(kind, "a graph shard's reply")
    for question, kind in ((Describe, Described), (Try, Tried), (Fetch, Fetched))
}


def reply(store: Store, plan: Plan, question: bytes) -> bytes:
    decoded = _decode_question(question)
    if not _fits(plan, decoded):
        raise CorruptData("a graph shard's question does not fit its query")
    return encode(answer(store, plan, decoded))


def _fits(plan: Plan, question: Question) -> bool:
    """Kernels check no bounds."""
    if isinstance(question, Try):
        walkers = question.walkers
        if not plan.is_walk or walkers.dtype != np.int64 or walkers.shape[1:] != (walker.WALKER_WORDS,):
            return False
        types = walkers[:, [walker.HERE_TYPE, walker.LAST_TYPE, walker.NEXT_TYPE]]
        return _are_types(plan, types) and not (question.only_links and law_of(plan).away == 1)
    if isinstance(question, Fetch):
        fits = _are_columns(question.keys, question.types, question.most) and _are_types(plan, question.types)
        return fits and (question.only_to is None or _are_columns(question.only_to))
    return question.vertex in plan.types and _are_columns(question.keys, *question.moments or ())


def _are_types(plan: Plan, types: np.ndarray) -> bool:
    return bool(((types >= 0) & (types < len(plan.types))).all())


def _are_columns(*columns: np.ndarray) -> bool:
    return all(column.dtype == np.int64 and column.shape == (columns[0].size,) for column in columns)


def answer(store: Store, plan: Plan, question: Question) -> Described | Tried | Fetched:
    with store.turns.reading():
        if isinstance(question, Try):
            return _tried(store, plan, question)
        if isinstance(question, Fetch):
            return _fetched(store, plan, question)
        table = store.vertices[question.vertex]
        return table.describe(table.numbering.find(question.keys), question.moments)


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
    ways, law = ways_of(store, plan, NO_UPPER_BOUND)[0], law_of(plan)
    if question.only_links:
        return Tried(*take_trials(ways, law, walkers, True))
    # A draw by weight may read all of a hub, and the shard that asks can count that only afterwards.
    allowance, examined = walk_allowance(), 0
    group = _WEIGHED_WALKERS if law.bias == walker.BY_WEIGHT else max(1, len(walkers))
    for first in range(0, len(walkers), group):
        edges = take_trials(ways, law, walkers[first : first + group], False)[1]
        allowance.spend(edges)
        examined += edges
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
        for part in parts_of(ends - starts, _READ_ROWS):
            rows = rows_between(starts[part], ends[part])
            centers = np.repeat(question.keys[own[part]], (ends - starts)[part])
            if question.only_to is not None:
                wanted = np.isin(edges.standing.rows.neighbor[rows], edges.neighbors.find(question.only_to))
                rows, centers = rows[wanted], centers[wanted]
            size += len(rows) * (28 + 8 * edges.standing.rows.extra.shape[1])
            check_gathered(size)
            batches.append((edges.sides, edges.batch_of(edges.standing, rows, centers)))
    return Fetched(degrees, batches)


def check_gathered(size: int) -> None:
    if size > limits.MAX_GATHERED_BYTES:
        raise TooLarge(
            f"this request needs more than {limits.MAX_GATHERED_BYTES >> 20} MiB of edges from the graph shards; "
            "ask for fewer seeds, raise epsilon, or use one graph shard"
        )
