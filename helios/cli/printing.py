"""Samples, walks, embeddings, status and plans as text for a terminal."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from helios.outputs import Embeddings
from helios.sample import Sample
from helios.updates.times import time_text
from helios.walks import Walks

_SHOWN_VALUES = 4


def sample_tree(sample: Sample) -> Iterator[str]:
    edges_of: list[dict[int, list[int]]] = [defaultdict(list) for _ in sample.hops]
    for hop, by_center in zip(sample.hops, edges_of, strict=True):
        for edge, center in enumerate(hop.center.tolist()):
            by_center[center].append(edge)

    def below(parent: int | None, row: int, indent: str) -> Iterator[str]:
        children = [
            (n, e) for n, hop in enumerate(sample.hops) if hop.parent == parent for e in edges_of[n][row]
        ]
        for position, (number, edge) in enumerate(children):
            hop, last = sample.hops[number], position == len(children) - 1
            details = [time_text(int(hop.time_us[edge]))]
            details += [f"weight={_values(hop.weight[edge])}"] if hop.weight[edge] != 1 else []
            details += [f"id={printable(hop.id[edge])}"] if hop.id is not None else []
            details += [
                f"{name}={_values(values[edge])}"
                for name, values in hop.features.items()
                if not hop.present or hop.present[name][edge]  # a service of the first release does not say
            ]
            arrow = f"{hop.edge} →" if hop.direction == "out" else f"{hop.edge} ←"
            neighbor = int(hop.neighbor[edge])
            vertex = _vertex(sample, hop.neighbor_type, neighbor)
            yield f"{indent}{'└' if last else '├'}─ {arrow} {vertex}  ({', '.join(details)})"
            yield from below(number, neighbor, indent + ("   " if last else "│  "))

    for row in sample.seed_index.tolist():
        lines = list(below(None, row, ""))
        yield _vertex(sample, sample.seed_type, row) + ("" if lines else "  (no neighbors)")
        yield from lines
    if sample.pending:
        yield f"{sample.pending} rows are still on their way"


def ranking(sample: Sample) -> Iterator[str]:
    """For PageRank: each seed, and under it the vertices of all types by falling score."""
    scored: list[list[tuple[float, str, int]]] = [[] for _ in sample.seed_index]
    for kind, vertices in sample.vertices.items():
        assert vertices.batch is not None and vertices.score is not None
        for row, (seed, score) in enumerate(
            zip(vertices.batch.tolist(), vertices.score.tolist(), strict=True)
        ):
            scored[seed].append((score, kind, row))
    edges = np.zeros(len(scored), np.int64)
    for hop in sample.hops:
        edges += np.bincount(
            np.asarray(sample.vertices[hop.center_type].batch)[hop.center], minlength=len(edges)
        )
    for seed_row, rows, count in zip(sample.seed_index.tolist(), scored, edges.tolist(), strict=True):
        rows.sort(key=lambda each: (each[1:] != (sample.seed_type, seed_row), -each[0]))
        for position, (score, kind, row) in enumerate(rows):
            branch = "" if not position else "└─ " if position == len(rows) - 1 else "├─ "
            among = "" if position else f", {count:,} edge{'s' * (count != 1)} in its neighborhood"
            yield f"{branch}{_vertex(sample, kind, row)}  (score={score:.4g}{among})"


def output_lines(rows: Embeddings) -> Iterator[str]:
    """A long row is cut short, so its greatest value is shown too."""
    for id, values, present in zip(rows.id.tolist(), rows.values, rows.present, strict=True):
        greatest = f"  (greatest={np.fmax.reduce(values):.4g})" if len(values) > _SHOWN_VALUES else ""
        text = _values(values) + greatest if present else "(not in the graph)"
        yield f"{rows.vertex} {printable(id)}  {text}"


def walk_lines(walks: Walks, with_times: bool) -> Iterator[str]:
    def visit(at: int, is_seed: bool) -> str:
        time = f" ({time_text(int(walks.time_us[at]))})" if with_times and not is_seed else ""
        return f"{walks.types[walks.type[at]]} {printable(walks.id[at])}{time}"

    for start, end in pairwise(walks.offsets.tolist()):
        yield " → ".join(visit(at, at == start) for at in range(start, end))


def printable(value: object) -> str:
    """IDs come from outside, and must not be able to steer the terminal."""
    return str(value) if str(value).isprintable() else ascii(str(value))


def _vertex(sample: Sample, kind: str, row: int) -> str:
    vertices = sample.vertices[kind]
    features = [
        f"{name}={_values(values[row])}"
        for name, values in vertices.features.items()
        if vertices.present[name][row]
    ]
    return " ".join([kind, printable(vertices.id[row]), *features])


def _values(value: Any) -> str:
    if np.ndim(value) == 0:
        return str(value).removesuffix(".0")
    return f"[{', '.join(map(_values, value[:_SHOWN_VALUES]))}{', …' if len(value) > _SHOWN_VALUES else ''}]"


def _source_text(source: dict[str, Any]) -> str:
    lag = "unknown" if source["lag"] is None else f"{source['lag']:,}"
    lost = f", {source['lost']:,} lost" if source["lost"] else ""
    return f"{source['topic']}, lag {lag}, {source['rejected']:,} rejected{lost}"


def status_text(status: dict[str, Any]) -> Iterator[str]:
    yield f"{status['graph']}: {'ready' if status['ready'] else 'not ready'}"
    yield from (f"  ! {problem}" for problem in status["problems"])
    clock, updates, stale_s = status["clock"], status["updates"], status["stale_s"]
    models = ", ".join(f"{name} ({state})" for name, state in status.get("models", {}).items())
    yield from table(
        [
            ["updates", ", ".join(f"{count:,} {fate}" for fate, count in updates.items())],
            [
                "cache",
                f"{status['cache']['rows']:,} rows in {status['shards']} shard{'s' * (status['shards'] != 1)}",
            ],
            ["staleness", "unknown" if stale_s is None else f"at most {stale_s:.1f} s"],
            [
                "clock",
                clock["kind"] + ("" if clock["time_us"] is None else f", {time_text(clock['time_us'])}"),
            ],
            [
                "queries",
                ", ".join(f"{name} ({state})" for name, state in status["queries"].items()) or "none",
            ],
            *([["models", models]] if models else []),
            *([f"source {name}", _source_text(each)] for name, each in status.get("sources", {}).items()),
        ]
    )
    yield ""
    rows = [["WORKER", "ROLE", "STATE", "LAG", "HOLDS"]]
    for worker in status["workers"]:
        state = "ready" if worker["ready"] else "starting" if worker["alive"] else "dead"
        holds = {
            "sampling": f"partitions {' '.join(map(str, worker.get('partitions', []))) or 'none'}",
            "serving": f"shard {worker.get('shard')}",
            "graph": f"graph shard {worker.get('shard')} of {worker.get('shards')}",
        }
        rows.append([worker["id"], worker["role"], state, str(worker["lag"]), holds.get(worker["role"], "")])
    yield from table(rows)


def plan_text(query: dict[str, Any]) -> Iterator[str]:
    yield f"{query['name']}: {' '.join(query['query'].split())}"
    if "parameters" in query:
        given = [
            f"{name}={_values(value)}" for name, value in query["parameters"].items() if value is not None
        ]
        yield f"{query['kind']} on graph workers, with {', '.join(given)}"
        columns = ("edge", "direction", "center_type", "neighbor_type")
        ways = [[way[column] for column in columns] for way in query["edges"]]
        yield from table([["FOLLOWS", "DIRECTION", "FROM", "TO"], *ways])
        return
    rows = [["HOP", "ONE-HOP QUERY", "EXPANDS", "TABLE", "EDGES PLACED BY"]]
    for number, hop in enumerate(query["hops"]):
        expands = "the seeds" if hop["parent"] is None else f"hop {hop['parent']}"
        rows.append([str(number), hop["query"], expands, str(hop["table"]), hop["placed_by"]])
    yield from table(rows)


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return (
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
