"""Creates a graph on its log, or brings a stored one in line with its graph file."""

import time
import uuid
from contextlib import closing

from msgspec.structs import replace

from helios.cluster import changes, topics
from helios.cluster.catalog_log import CatalogReader, publish_catalog
from helios.cluster.file_models import CheckModel, check_against_schema, with_models_of
from helios.cluster.presence import BEAT_S, Roster
from helios.cluster.sources import sources_of
from helios.errors import Conflict
from helios.graph_file import GraphFile
from helios.log.interface import Log
from helios.wire.catalog import Catalog


def refuse_second_coordinator(log: Log, name: str) -> None:
    """Two would give one version of the catalog two meanings."""
    if not log.partitions(topics.HEARTBEATS.topic):
        return
    with closing(Roster(log)) as roster:
        roster.catch_up()
        last_s = max((worker.at_s for worker in roster.of_role("coordinator")), default=0.0)
        deadline = min(last_s, time.time()) + 2.5 * BEAT_S  # after a crash, its last beat is still recent
        while time.time() < deadline:
            roster.listen(0.1)
            for worker in roster.of_role("coordinator"):
                if worker.at_s > last_s:
                    raise Conflict(
                        f"the graph {name!r} is already being served: its coordinator is process "
                        f"{worker.beat.pid} at {worker.beat.url}. Stop it, or add only sampling and serving workers"
                    )


def apply_graph_file(
    log: Log,
    file: GraphFile,
    shards: int | None,
    replace_queries: bool,
    nothing_running: bool = False,
    check_model: CheckModel | None = None,
) -> Catalog:
    """With `nothing_running`, what is being replaced is dropped at once, since nobody is served from it."""
    with closing(CatalogReader(log)) as reader:
        stored = reader.latest()
    if stored is None:
        _refuse_a_lost_catalog(log, file.schema.name)
    base = stored or Catalog(uuid.uuid4().hex, 0, file.schema, shards or 1)
    # Before anything can refuse the start, since a retention that is left in place goes on deleting.
    topics.create_topics(log, base.schema.partitions)
    topics.create_samples(log, base.layouts)
    edited = changes.with_graph_file(base, file, shards, replace_queries)
    edited = replace(edited, sources=sources_of(log, base, file))
    edited = with_models_of(log, edited, file)
    changes.check_models_survive(base, edited)
    if stored:
        require_history(log, stored, edited, from_file=True)
        if check_model and edited.schema != stored.schema:
            check_against_schema(log, edited, check_model)
    if nothing_running:
        newest = edited.newest.values()
        edited = changes.without_generations(
            edited, [old.id for old in edited.generations if old not in newest]
        )
        # What an install was replacing stays, since the new version may yet be refused.
        models = edited.newest_models
        replaced = [
            old for old in edited.model_versions if old != models[old.name] and models[old.name].from_file
        ]
        edited = changes.without_model_versions(edited, [old.id for old in replaced])
    # Equal dicts may differ in order, and answers list features in the file's.
    return stored if stored and repr(stored) == repr(edited) else publish_catalog(log, edited)


def require_history(log: Log, old: Catalog, new: Catalog, from_file: bool = False) -> None:
    """Refuses a change that needs all of an edge type's past, if some of it has been trimmed."""
    kept = {spec for generation in old.generations for spec in generation.plan.reservoirs}
    hops = [
        (generation.query, spec.edge)
        for generation in new.generations
        for spec in generation.plan.reservoirs
        if spec not in kept and spec.edge in old.schema.edges
    ]
    placed = [edge for edge in old.schema.edges if new.needed_sides(edge) & ~old.needed_sides(edge)]
    plans = [generation.plan for generation in old.traversals]
    traversals = [generation.query for generation in new.traversals if generation.plan not in plans]
    held = {version.id for version in old.embeddings}
    models = [version.name for version in new.embeddings if version.id not in held]
    if not (hops or placed or traversals or models) or not any(
        log.starts(topics.every(topics.HISTORY, old.schema.partitions)).values()
    ):
        return
    if traversals or models:
        change = (
            f"the query {traversals[0]!r} cannot be built: a walk or PageRank"
            if traversals
            else f"the model {models[0]!r} cannot be built: a model of the whole graph"
        )
        remedy = f"{'Remove it from the graph file, or load' if from_file else 'Load'} a new graph"
    elif hops:
        names = sorted({repr(query) for query, _ in hops})
        edges = ", ".join(sorted({edge for _, edge in hops}))
        subject = f"the {'query' if len(names) == 1 else 'queries'} {', '.join(names)}"
        change = f"{subject} cannot be built: a new sample of {edges} edges"
        undo = f"Remove {subject} from the graph file or undo the edit, reuse" if from_file else "Reuse"
        remedy = f"{undo} a hop that is installed, with the same fan-out, or load a new graph"
    else:
        change = f"a new `partition` for {', '.join(placed)} edges"
        remedy = "Undo that edit of the graph file, or load a new graph"
    raise Conflict(f"{change} needs the graph's whole history, and its start has been trimmed. {remedy}")


def _refuse_a_lost_catalog(log: Log, name: str) -> None:
    """Helios never trims the catalog. A new graph on the old one's topics would mix the two."""
    if log.partitions(topics.CATALOG.topic):
        traces = log.starts([topics.CATALOG])
    else:
        traces = log.ends(topics.every(topics.HISTORY, log.partitions(topics.HISTORY)))
    if any(traces.values()):
        if partitions := log.partitions(topics.HISTORY):  # so that the same retention stops deleting updates
            log.create(topics.HISTORY, partitions)
        raise Conflict(
            f"the graph {name!r} exists, but its catalog has been deleted, as a retention on that topic would do. "
            "Restore a backup, or load the data into a graph with another name"
        )
