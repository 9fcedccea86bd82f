"""The graph workers' part in barriers, and in switching to a new generation."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from msgspec.structs import replace

from helios.cluster.graph_sets import Standing, why_no_set
from helios.cluster.history import history_ends
from helios.log.interface import CompactingLog, Log
from helios.wire.catalog import Catalog, Generation, ModelVersion


class GraphWorkers(Protocol):
    def standings(self, history: list[int], clock_us: int | None = None) -> Mapping[str, Standing | None]:
        """What each graph worker that is alive says to these offsets of `history`, or None if it does not say.

        With no offsets, what it said last will do.
        """


def until_caught_up(
    log: Log, workers: GraphWorkers, catalog: Callable[[], Catalog], now_us: int, with_topics: bool = False
) -> Iterator[str]:
    """Ends once all that is in `history` now shows in every walk, PageRank and embedding.

    Workers are asked while a query or model is only being built too, since it may take over right afterwards.
    A switch goes without the models' topics, so that a model whose topic is failing can still be replaced.
    """
    if not _held(catalog()):
        return
    ends, schema = history_ends(log, catalog()), catalog().schema
    # The event clock follows from history.
    clock_us = now_us if schema.expires and schema.clock == "wall" else None
    while held := _held(catalog()):
        standings = workers.standings(ends, clock_us)
        active = [each.id for each in held if each.active]
        if behind := [id for id, standing in standings.items() if standing is None or standing.behind]:
            yield f"the graph worker {behind[0]} has not caught up"
        elif active and (lacking := why_no_set(filter(None, standings.values()), active)):
            yield _why_failed(catalog(), standings) or lacking
        elif with_topics and isinstance(log, CompactingLog) and (late := _unpublished(catalog(), standings)):
            yield f"the topic of the model {late[0]!r} has not caught up"
        else:
            return


def needs_graph_workers(catalog: Catalog, generation: Generation) -> bool:
    """Whether switching to it waits for them. A new number of serving shards changes nothing that they hold."""
    old = catalog.active.get(generation.query)
    return bool(generation.plan.traversal) and not (old and old.plan == generation.plan)


def why_not_held(workers: GraphWorkers, generation: Generation | ModelVersion) -> str | None:
    """None once a whole set can answer it, and so can every other worker that requests may go to."""
    standings = {id: standing for id, standing in workers.standings([]).items() if standing}
    for id, standing in standings.items():
        if standing.ready and generation.id not in standing.generations:
            return f"the graph worker {id} is reading the graph's history"
    return why_no_set(standings.values(), [generation.id])


def _unpublished(catalog: Catalog, standings: Mapping[str, Standing | None]) -> list[str]:
    """A replica cannot vouch for its shard's publisher, so each shard of a set must have one that says so."""
    publishing = [replace(each, generations=each.published) for each in standings.values() if each]
    return [version.name for version in catalog.published if why_no_set(publishing, [version.id])]


def _held(catalog: Catalog) -> list[Generation | ModelVersion]:
    return [*catalog.traversals, *catalog.embeddings]


def _why_failed(catalog: Catalog, standings: Mapping[str, Standing | None]) -> str | None:
    for id, standing in standings.items():
        for version in catalog.embeddings:
            if standing and version.active and version.id in standing.refused:
                return f"{id} cannot run the model {version.name!r}: {standing.refused[version.id]}"
    return None
