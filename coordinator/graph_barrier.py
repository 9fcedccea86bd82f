"""The graph workers' part in barriers, and in switching to a new generation."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from helios.cluster.graph_sets import Standing, why_no_set
from helios.cluster.history import history_ends
from helios.log.interface import Log
from helios.wire.catalog import Catalog, Generation


class GraphWorkers(Protocol):
    def standings(self, history: list[int]) -> Mapping[str, Standing | None]:
        """What each graph worker that is alive says to these offsets of `history`, or None if it does not say.

        With no offsets, what it said last will do.
        """


def until_caught_up(log: Log, workers: GraphWorkers, catalog: Callable[[], Catalog]) -> Iterator[str]:
    """Ends once all that is in `history` now shows in every walk and PageRank.

    Workers are asked while a query is only being built too, since it may take over right afterwards.
    """
    if not catalog().traversals:
        return
    ends = history_ends(log, catalog())
    while traversals := catalog().traversals:
        standings = workers.standings(ends)
        active = [generation.id for generation in traversals if generation.active]
        if behind := [id for id, standing in standings.items() if standing is None or standing.behind]:
            yield f"the graph worker {behind[0]} has not caught up"
        elif active and (lacking := why_no_set(filter(None, standings.values()), active)):
            yield lacking
        else:
            return


def needs_graph_workers(catalog: Catalog, generation: Generation) -> bool:
    """Whether switching to it waits for them. A new number of serving shards changes nothing that they hold."""
    old = catalog.active.get(generation.query)
    return bool(generation.plan.traversal) and not (old and old.plan == generation.plan)


def why_not_held(workers: GraphWorkers, generation: Generation) -> str | None:
    """None once a whole set can answer it, and so can every other worker that requests may go to."""
    standings = {id: standing for id, standing in workers.standings([]).items() if standing}
    for id, standing in standings.items():
        if standing.ready and generation.id not in standing.generations:
            return f"the graph worker {id} is reading the graph's history"
    return why_no_set(standings.values(), [generation.id])
