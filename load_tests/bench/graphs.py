"""The graphs and queries under test. IDs are dense from 0, and no two edges share a time, so TopK has no ties."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from load_tests.bench.machine import Missing
from tests.real_data import FOLDER

CHUNK = 500_000


class Edges(NamedTuple):
    edge: str
    src: np.ndarray
    dst: np.ndarray
    time_us: np.ndarray

    def rows(self, rows: slice | np.ndarray) -> "Edges":
        return Edges(self.edge, self.src[rows], self.dst[rows], self.time_us[rows])


class Stream:
    """Cuts parts anew, as they are asked for."""

    def __init__(self, parts: Iterator[Edges]) -> None:
        self._parts, self._rest = parts, next(parts)

    def take(self, count: int) -> Iterator[Edges]:
        while count > 0:
            if not len(self._rest.src):
                self._rest = next(self._parts)
            part, self._rest = self._rest.rows(slice(count)), self._rest.rows(slice(count, None))
            count -= len(part.src)
            yield part


class Query(NamedTuple):
    fanouts: tuple[int, ...] = (25, 10)
    strategy: str = "TopK"

    @property
    def name(self) -> str:
        return "_".join([self.strategy.lower(), *map(str, self.fanouts)])


HEADLINE = Query()


class Step(NamedTuple):
    edge: str
    fanout: int
    inward: bool
    reaches: str


@dataclass(frozen=True)
class Graph:
    """Seeds are of the first vertex type. Hop i follows edge type i, or else the last."""

    vertices: dict[str, int]
    ends: dict[str, tuple[str, str]]
    edge_count: int
    floats: int = 10
    pairs: np.ndarray | None = None
    """A real graph's sources and destinations, in order of time. Without them, edges are generated."""
    inward: tuple[int, ...] = ()
    """The hops that follow their edges from the destination."""
    skews: tuple[int, int] = (3, 2)
    """A source's rank and a destination's are uniform draws to these powers."""

    @property
    def seed_type(self) -> str:
        return next(iter(self.vertices))

    @property
    def seed_count(self) -> int:
        return self.vertices[self.seed_type]

    def hops(self, query: Query) -> list[tuple[str, int]]:
        names = list(self.ends)
        return [(names[min(hop, len(names) - 1)], fanout) for hop, fanout in enumerate(query.fanouts)]

    def steps(self, query: Query) -> list[Step]:
        return [
            Step(edge, fanout, hop in self.inward, self.ends[edge][hop not in self.inward])
            for hop, (edge, fanout) in enumerate(self.hops(query))
        ]

    def text(self, query: Query) -> str:
        steps = (
            f".{'inV' if step.inward else 'outV'}('{step.edge}').sample({step.fanout}).by('{query.strategy}')"
            for step in self.steps(query)
        )
        return f"g.V('{self.seed_type}'){''.join(steps)}"

    def toml(self, query: Query = HEADLINE) -> str:
        lines = ['[graph]\nname = "bench"\ntime_unit = "us"']
        lines += [
            f'[vertices.{name}]\nfeatures = {{ x = "float32[{self.floats}]" }}' for name in self.vertices
        ]
        lines += [f'[edges.{name}]\nfrom = "{a}"\nto = "{b}"' for name, (a, b) in self.ends.items()]
        return "\n".join([*lines, f'[queries]\n{query.name} = "{self.text(query)}"\n'])

    def features(self, vertex: str) -> np.ndarray:
        random = np.random.default_rng([1, list(self.vertices).index(vertex)])
        return random.random((self.vertices[vertex], self.floats), np.float32)

    def edges(self, start: int = 0, stop: int | None = None) -> Iterator[Edges]:
        """A part of an endless stream, the same however it is cut. An edge's time is its place in the stream."""
        stop = self.edge_count if stop is None else stop
        size = min(CHUNK, self.edge_count // (6 * len(self.ends)))
        for number in range(start // size, -(-stop // size) if start < stop else 0):
            first = number * size
            edge, src, dst = self._chunk(number, size)
            rows = slice(max(0, start - first), stop - first)
            yield Edges(edge, src[rows], dst[rows], np.arange(first, first + len(src))[rows])

    def degrees(self) -> dict[str, np.ndarray]:
        counts = {edge: np.zeros(self.vertices[source], np.int64) for edge, (source, _) in self.ends.items()}
        for part in self.edges():
            counts[part.edge] += np.bincount(part.src, minlength=len(counts[part.edge]))
        return counts

    def _chunk(self, number: int, size: int) -> tuple[str, np.ndarray, np.ndarray]:
        edge = list(self.ends)[number % len(self.ends)]
        if self.pairs is not None:
            return edge, *self.pairs[:, number * size : (number + 1) * size]
        draws = np.random.default_rng([2, number]).random((2, size))
        src, dst = (
            self._by_rank[vertex][math.prod([draw] * skew, start=self.vertices[vertex]).astype(np.int64)]
            for vertex, draw, skew in zip(self.ends[edge], draws, self.skews, strict=True)
        )
        return edge, src, dst

    @cached_property
    def _by_rank(self) -> dict[str, np.ndarray]:
        return {name: np.random.default_rng(3).permutation(count) for name, count in self.vertices.items()}


def accounts(scale: float, floats: int = 10) -> Graph:
    ends = {"Transfer": ("Account", "Account")}
    return Graph({"Account": round(200_000 * scale)}, ends, round(10_000_000 * scale), floats)


def shop(scale: float) -> Graph:
    ends = {"Click": ("User", "Item"), "Similar": ("Item", "Item")}
    return Graph(dict.fromkeys(("User", "Item"), round(100_000 * scale)), ends, round(10_000_000 * scale))


def clicks(scale: float) -> Graph:
    """A user's newest items, and each item's newest users. So an edge changes a sample at both its ends."""
    vertices = dict.fromkeys(("User", "Item"), round(100_000 * scale))
    return Graph(vertices, {"Click": ("User", "Item")}, round(4_000_000 * scale), inward=(1,), skews=(2, 3))


def mathoverflow(path: Path = FOLDER / "snap/sx-mathoverflow.txt.gz") -> Graph:
    """Users are renumbered and get generated features, and times become ranks."""
    if not path.exists():
        raise Missing(f"snap/{path.name} is not in HELIOS_TEST_DATA")
    rows = np.loadtxt(path, np.int64)
    users, pairs = np.unique(rows[np.argsort(rows[:, 2], kind="stable"), :2].T, return_inverse=True)
    return Graph({"User": len(users)}, {"Replied": ("User", "User")}, len(rows), pairs=pairs.reshape(2, -1))
