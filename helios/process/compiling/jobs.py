"""Which jobs of the `warm_up` modules a graph needs, and which of them are done. It does not import Numba."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path

from helios.kernels.cache_folder import cache_root, digest_of, digest_of_package
from helios.query.model import Plan
from helios.wire.catalog import Catalog

COMMON = "common"
"""The others use its kernels."""

# Each job's share of the work. Long ones come first, so that the cores finish together.
WEIGHTS = {
    COMMON: 4,
    "trees": 8,
    "walks": 8,
    "pagerank": 8,
    "embeddings": 7,
    "sharded_walks": 4,
    "answers": 4,
    "vertices": 3,
    "subscriptions": 3,
    "reservoirs": 3,
    "gathering": 3,
    "shared_rows": 2,
    "caching": 2,
    "tree_reads": 2,
    "wide_rows": 1,
    "tables": 1,
    "expiry": 1,
    "texts": 1,
    "ties": 1,
    "grace": 1,
}
_TREES = {"trees", "tree_reads"}
_SERVING_ALONE = {"answers", "caching", "shared_rows", "grace", "gathering"}
_PACKAGES = {"walks": "store", "pagerank": "store", "sharded_walks": "store", "embeddings": "embeddings"}
FOR_GRAPH_WORKERS = set(_PACKAGES)
"""These are in the `warm_up` of another package, and are compiled only for a query or model that needs them."""
FOR_EMBEDDINGS = {COMMON, "embeddings"}
FOR_READING = {"answers", "grace"}


def for_serving() -> set[str]:
    return {COMMON, "tables", "texts"} | _SERVING_ALONE


def for_sampling() -> set[str]:
    """For any query that could be installed. With a window, any type of edge needs the trees."""
    return set(WEIGHTS) - _SERVING_ALONE - FOR_GRAPH_WORKERS


def for_traversals(plans: Iterable[Plan], graph_shards: int) -> set[str]:
    kinds = {"walks" if plan.is_walk else "pagerank" for plan in plans if plan.traversal}
    return kinds and kinds | {COMMON} | (
        {"sharded_walks"} if "walks" in kinds and graph_shards > 1 else set()
    )


def run(job: str) -> None:
    """Compiles its kernels, or loads them from disk."""
    getattr(import_module(f"helios.{_PACKAGES.get(job, 'kernels')}.warm_up"), job)()


def before_ready(catalog: Catalog) -> set[str]:
    """A new graph starts with what its first writes and reads use. One that has data may use anything at once."""
    schema = catalog.schema
    tables = [
        (spec, schema.edges[spec.edge]) for each in catalog.generations for spec in each.plan.reservoirs
    ]
    refills = [spec.needs_refills(edge) for spec, edge in tables]
    if catalog.active:
        has_trees = any(refills) or any(edge.changes for edge in schema.edges.values())
        return for_serving() | for_sampling() - (set() if has_trees else _TREES)
    has_texts = any(vertex.id == "string" for vertex in schema.vertices.values())
    is_used = {
        "trees": any(refills),
        "reservoirs": not all(refills),
        "vertices": has_texts or any(vertex.features for vertex in schema.vertices.values()),
        "texts": has_texts,
        "ties": bool(catalog.sources),
        "expiry": any(kind.ttl_us for kind in schema.vertices.values())
        or any(spec.lifetime_us(edge) for spec, edge in tables),
        "gathering": catalog.shards > 1,
    }
    return {COMMON, "tables", "subscriptions", "caching", "shared_rows", "grace", "answers"} | {
        job for job in is_used if is_used[job]
    }


def in_order(jobs: Iterable[str]) -> list[str]:
    return sorted(jobs, key=list(WEIGHTS).index)


def not_done(jobs: Iterable[str]) -> set[str]:
    folder = marks_folder()
    return {job for job in jobs if not folder or not (folder / f"{job}.done").exists()}


def mark_done(job: str) -> None:
    if folder := marks_folder():
        with suppress(OSError):
            (folder / f"{job}.done").touch()


@cache
def marks_folder() -> Path | None:
    """A mark is only a hint: a kernel that turns out to be missing is compiled where it is first called."""
    root = cache_root()
    if root is None:
        return None
    kernels = (digest_of("warm_up"), digest_of_package("store"), digest_of_package("embeddings"))
    build = (kernels, version("numba"), sys.version, _processor())
    folder = root / f"jobs-{hashlib.sha256(repr(build).encode()).hexdigest()[:16]}"
    try:
        folder.mkdir(exist_ok=True)
        for lock in ("urgent", "background"):  # here, so that a disk too full for them counts as no folder
            (folder / f"{lock}.lock").touch()
    except OSError:
        return None
    return folder


def _processor() -> list[str | None]:
    """Kernels are compiled for one kind of processor, and their folder may move to a machine with another."""
    chosen = [os.environ.get(f"NUMBA_CPU_{name}") for name in ("NAME", "FEATURES")]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first_core = takewhile(str.strip, lines)
        return chosen + [
            line for line in first_core if line.startswith(("model", "flags", "CPU", "Features"))
        ]
    return chosen
