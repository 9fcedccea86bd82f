"""What the workers say of a version of a model: serving workers run those of samples, and graph workers the rest."""

from coordinator.barrier import Servers
from coordinator.graph_barrier import GraphWorkers, why_not_held
from helios.wire.catalog import Catalog, ModelVersion


class ModelHolders:
    def __init__(self, servers: Servers, graphs: GraphWorkers) -> None:
        self._servers, self._graphs = servers, graphs

    def refusal(self, catalog: Catalog, version: ModelVersion) -> str | None:
        """Why waiting for it is of no use."""
        for _, query in version.queries:
            if query not in catalog.newest:
                return f"its query {query!r} could not be built"
        standings = self._servers.holdings() if version.queries else self._graphs.standings([])
        for id, standing in standings.items():
            if standing and version.id in standing.refused:
                return f"the worker {id} cannot run it: {standing.refused[version.id]}"
        return None

    def why_not_ready(self, catalog: Catalog, version: ModelVersion) -> str | None:
        if not version.queries:
            return why_not_held(self._graphs, version)
        for _, query in version.queries:
            active = catalog.active.get(query)
            if not (active and active.plan.samples_like(catalog.newest[query].plan)):
                return f"its query {query!r} is being built"
        holdings = self._servers.holdings()
        for id, holding in holdings.items():
            if version.id not in holding.generations:
                return f"the serving worker {id} is loading it"
        return None if holdings else "no serving worker is running"
