"""Builds the answers of the status and query routes."""

from collections.abc import Iterable
from typing import Any

from msgspec.structs import asdict

from helios.cluster.graph_sets import Standing, why_no_set
from helios.cluster.model_status import model_problems, model_state, server_problems
from helios.cluster.presence import Heard, Summary
from helios.query.model import Plan
from helios.schema.durations import duration_text
from helios.schema.model import SIDE_NAMES
from helios.wire.catalog import Catalog, Generation

_ROLE_ORDER = {"coordinator": 0, "sampling": 1, "serving": 2, "graph": 3}


def cluster_status(
    catalog: Catalog, workers: Iterable[Heard], summary: Summary, now_s: float, log_problem: str | None = None
) -> dict[str, Any]:
    heard = sorted(workers, key=lambda worker: (_ROLE_ORDER[worker.beat.role], worker.beat.id))
    alive = [worker.beat for worker in heard if worker.is_alive(now_s)]
    serving = {beat.shard: beat for beat in alive if beat.role == "serving" and beat.ready}
    shards = catalog.active_shards or catalog.shards
    sampled = {partition for beat in alive for partition in beat.partitions}
    unsampled = sorted(set(range(catalog.schema.partitions)) - sampled)
    problems = [log_problem] if log_problem else []
    for beat in alive:  # a model's own problems, below, say what a worker has refused
        problems += [
            problem for problem in beat.problems if not problem.endswith(tuple(beat.refused.values()))
        ]
    if not any(beat.role == "coordinator" for beat in alive):
        problems.append("no coordinator is alive, or the log cannot be reached")
    if unsampled:
        problems.append(f"no sampling worker is running partitions {unsampled}")
    problems += [
        f"no serving worker is ready for shard {shard}" for shard in range(shards) if shard not in serving
    ]
    graph_workers = [Standing.of(beat) for beat in alive if beat.role == "graph"]
    if catalog.traversals and (lacking := why_no_set(graph_workers)):
        problems.append(f"{lacking}, so walks and PageRank cannot be answered")
    problems += [
        f"the query {name!r} is being built" for name in catalog.newest if name not in catalog.active
    ]
    problems += [problem for name in catalog.model_names for problem in model_problems(catalog, name, alive)]
    outside = [problem for name in catalog.model_names for problem in server_problems(name, alive)]
    outside += dict.fromkeys(problem for beat in alive for problem in beat.source_problems)
    # A shard's rows are counted once: from a ready replica, or failing that from the last one heard.
    last_known = {
        worker.beat.shard: worker.beat
        for worker in heard
        if worker.beat.role == "serving" and worker.beat.shard in range(shards)
    } | serving
    return {
        "graph": catalog.schema.name,
        "ready": not problems,
        "problems": problems + outside + summary.warnings,
        "stale_s": None if summary.fresh_at_s is None else round(max(0.0, now_s - summary.fresh_at_s), 3),
        "partitions": catalog.schema.partitions,
        "shards": shards,
        "clock": {"kind": catalog.schema.clock, "time_us": summary.clock_us},
        "queries": {name: _state(catalog, name) for name in catalog.newest},
        "models": {name: model_state(catalog, name, alive) for name in catalog.model_names},
        "workers": [_worker(worker, summary, now_s) for worker in heard],
        "cache": {"rows": sum(int(beat.numbers.get("cache_rows", 0)) for beat in last_known.values())},
        "updates": {"sampled": summary.updates, "rejected": summary.rejected, "expired": summary.expired},
        "sources": {name: asdict(source) for name, source in summary.sources.items()},
    }


def _worker(worker: Heard, summary: Summary, now_s: float) -> dict[str, Any]:
    beat = worker.beat
    lag = sum(lag for partition, lag in enumerate(summary.partition_lags) if partition in beat.partitions)
    for shards, position in beat.positions.items():
        if beat.shard is not None and beat.shard < len(ends := summary.sample_ends.get(shards, [])):
            lag += max(0, ends[beat.shard] - position)
    lag += sum(max(0, end - at) for end, at in zip(summary.history_ends, beat.history, strict=False))
    described = {"role": beat.role, "id": beat.id, "alive": worker.is_alive(now_s), "lag": lag}
    described |= {"ready": beat.ready and worker.is_alive(now_s), "url": beat.url, "pid": beat.pid}
    own: dict[str, dict[str, Any]] = {
        "sampling": {"partitions": beat.partitions},
        "serving": {"shard": beat.shard},
        "graph": {"shard": beat.shard, "shards": beat.shards},
    }
    return {**described, **own.get(beat.role, {}), "numbers": beat.numbers}


def _state(catalog: Catalog, name: str) -> str:
    if name not in catalog.active:
        return "building"
    return "ready" if catalog.newest[name].active else "rebuilding"


def describe_query(catalog: Catalog, generation: Generation) -> dict[str, Any]:
    plan = generation.plan
    return {
        "name": generation.query,
        "query": generation.text,
        "state": _state(catalog, generation.query),
        "kind": "walks" if plan.is_walk else "ppr" if plan.traversal else "sample",
        "seed_type": plan.seed_type,
        **_traversal(plan),
        "hops": [
            {
                "query": plan.one_hop_query(hop),
                "edge": hop.edge,
                "direction": hop.direction,
                "parent": hop.parent,
                "center_type": hop.center_type,
                "neighbor_type": hop.neighbor_type,
                "fanout": hop.fanout,
                "strategy": plan.reservoirs[hop.table].strategy,
                "table": hop.table,
                "placed_by": SIDE_NAMES[plan.reservoirs[hop.table].sides],
            }
            for hop in plan.hops
        ],
    }


def _traversal(plan: Plan) -> dict[str, Any]:
    if not (traversal := plan.traversal):
        return {}
    ways = [asdict(way) for way in traversal.ways]
    half_life = duration_text(traversal.half_life_us) if traversal.half_life_us else None
    return {
        "edges": [{key: value for key, value in way.items() if key != "sides"} for way in ways],
        "parameters": asdict(traversal.method) | {"strategy": traversal.bias, "half_life": half_life},
    }
