"""`helios.Graph` under test, and the graphs and queries that the sections on walks and PageRank share."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path

import numpy as np

import helios
from helios.walks import Walks
from load_tests.bench import graphs
from load_tests.bench.graphs import Edges
from load_tests.bench.machine import Missing
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

GRAPHS = {"mathoverflow": "MathOverflow", "standard": "Standard"}
BIASES = ("Random", "EdgeWeight", "Linear", "TimeDecay", "node2vec")
LENGTH = 80
EDGE = "Link"
STEP = f"g.V('Node').outV('{EDGE}')"


def each_graph(stage: Stage, results: Results) -> Iterator[tuple[str, graphs.Graph]]:
    try:
        yield "mathoverflow", graphs.mathoverflow()
    except Missing as reason:
        results.problems.append(str(reason))
    yield "standard", stage.graph


def walk_query(bias: str, span_us: int, time: str | None = "forward", length: int = LENGTH) -> str:
    """One walk a seed. The half-life is a tenth of the graph's span, and node2vec has TEA+'s p and q."""
    options = f"1, length={length}" + (f", time='{time}'" if time else "")
    if bias == "node2vec":
        return f"{STEP}.walks({options}, p=0.5, q=2)"
    half_life = f", '{max(span_us / 1e7, 0.001):.6f}s'" if bias == "TimeDecay" else ""
    return f"{STEP}.walks({options}).by('{bias}'{half_life})"


def toml(queries: Mapping[str, str], edge_options: str = "") -> str:
    lines = ['[graph]\nname = "bench"\ntime_unit = "us"\n[vertices.Node]']
    lines += [f'[edges.{EDGE}]\nfrom = "Node"\nto = "Node"\n{edge_options}\n[queries]']
    return "\n".join([*lines, *(f'{name} = "{text}"' for name, text in queries.items()), ""])


def new_graph(queries: Mapping[str, str], edge_options: str = "") -> helios.Graph:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.toml")
        path.write_text(toml(queries, edge_options))
        return helios.Graph(path)


def add(graph: helios.Graph, edges: Edges, weighted: bool = False) -> None:
    weight = weights_of(edges) if weighted else None
    graph.add_edges(EDGE, edges.src, edges.dst, time=edges.time_us, weight=weight)


def weights_of(edges: Edges) -> np.ndarray:
    """They follow from the times, so an edge has the same weight in any batch."""
    return _weights()[edges.time_us % len(_weights())]


@cache
def _weights() -> np.ndarray:
    return 1 - np.random.default_rng(4).random(65_521, np.float32)


def joined(parts: Iterable[Edges]) -> Edges:
    return Edges(EDGE, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True)))


def steps(walks: Walks) -> int:
    return int(walks.offsets[-1]) - (len(walks.offsets) - 1)


def check_walks(
    walks: Walks, edges: Edges, seeds: np.ndarray, length: int, start: np.ndarray | int | None
) -> None:
    """Of one walk a seed, over edges whose times are their rows. Without `start`, time is ignored."""
    first, last = walks.offsets[:-1], walks.offsets[1:] - 1
    assert np.array_equal(walks.id[first], seeds), "a walk does not begin at its seed"
    assert (last - first <= length).all(), "a walk is too long"
    visits = np.delete(np.arange(len(walks.id)), first)
    taken = edges.rows(walks.time_us[visits])
    is_edge = (taken.src == walks.id[visits - 1]) & (taken.dst == walks.id[visits])
    assert is_edge.all(), "a step follows no edge"
    times = np.full(len(walks.id), -1)
    if start is not None:
        times[first], times[visits] = start, taken.time_us
        assert (times[visits] > times[visits - 1]).all(), "a step does not go forward in time"
    newest = np.full(1 + max(edges.src.max(), walks.id.max()), -1)
    newest[edges.src] = edges.time_us
    short = last[last - first < length]
    assert (newest[walks.id[short]] <= times[short]).all(), "a walk ends although it could go on"


def check_same_walks(ours: Walks, expected: Walks) -> None:
    assert steps(expected), "the walks take no step"
    for field in ("offsets", "id", "time_us"):
        assert np.array_equal(getattr(ours, field), getattr(expected, field)), f"the walks differ in {field}"


def examined_a_step(
    graph: helios.Graph, query: str, seeds: np.ndarray, start: np.ndarray | None = None, salt: int = 0
) -> float:
    from helios.store.moments import Moments
    from helios.store.walking import examined_edges

    moments = Moments.latest(len(seeds), graph._store.newest_us)
    examined = examined_edges(graph._store, graph._plans[query], seeds, moments, salt, start)
    return examined / steps(graph.walks(query, seeds, start=start, salt=salt))
