"""The coordinator's tasks. Each is a generator that yields what it waits for, so one thread runs them all.

Nothing here outlives a crash, and nothing needs to: the catalog says what is being built, and the
partitions' reports say how far it has got.
"""

import logging
import threading
from collections.abc import Callable, Iterator

from coordinator.barrier import Samplers, Servers, barrier, until_reached
from coordinator.graph_barrier import GraphWorkers, needs_graph_workers, until_caught_up, why_not_held
from coordinator.model_holders import ModelHolders
from coordinator.sources import until_read
from helios.cluster import changes
from helios.cluster.catalog_log import CatalogReader, DamagedCatalog, publish_catalog
from helios.cluster.model_files import StoredFile
from helios.cluster.setup import require_history
from helios.errors import Conflict
from helios.graph_file import ModelKeys
from helios.log.interface import Log
from helios.wire.catalog import Catalog, Generation, ModelVersion

_FROM_HISTORY = " from the graph's history"
_logger = logging.getLogger("helios.coordinator")


class _NoGraphWorkers:
    def standings(self, history: list[int], clock_us: int | None = None) -> dict[str, None]:
        return {}


class Control:
    def __init__(
        self, log: Log, servers: Servers, now_us: Callable[[], int], graphs: GraphWorkers | None = None
    ) -> None:
        self._log, self._servers, self._now_us = log, servers, now_us
        self._graphs = graphs or _NoGraphWorkers()
        self._models = ModelHolders(servers, self._graphs)
        self._catalogs = CatalogReader(log)
        self._refusals: dict[int, str] = {}
        self.editing = threading.Lock()  # held by whoever trims history, which an edit may come to need
        self._holds_newest = False  # it is the only writer, so once it has read the catalog it knows
        self.catalog = self.refresh()
        self.samplers = Samplers(log, self.catalog.schema.partitions)

    def refresh(self) -> Catalog:
        """From the log, because an append that failed may have gone through."""
        try:
            catalog = self._catalogs.latest()
        except DamagedCatalog:
            if not self._holds_newest:
                raise
            _logger.warning("the newest record of the catalog is damaged, so the catalog is written again")
            catalog = publish_catalog(self._log, self.catalog)
        assert catalog is not None
        self.catalog, self._holds_newest = catalog, True
        return catalog

    def barrier(self) -> Iterator[str]:
        # Only here, so that a source which is held up or far behind delays no change of a query.
        yield from until_read(self._log, self.catalog, self.samplers.reports)
        while True:
            catalog = self.catalog
            for waiting in barrier(self._log, catalog, catalog.active_shards, self._servers, self._now_us):
                if self.catalog.active_shards < catalog.active_shards:  # it may be waiting for a spare one
                    break
                yield waiting
            else:
                lost_below = max(report.lost_below for report in self.samplers.reports())
                if all(generation.id >= lost_below for generation in catalog.active.values()):
                    yield from until_caught_up(
                        self._log, self._graphs, lambda: self.catalog, self._now_us(), with_topics=True
                    )
                    if self.catalog.version != catalog.version:  # what it retired may have missed updates
                        yield from self._announce()
                    return
                yield "queries are being subscribed again"

    def install(self, name: str, text: str) -> Iterator[str]:
        wanted = self._edit(lambda catalog: changes.with_query(catalog, name, text)).newest[name]
        while True:
            newest = self.catalog.newest.get(name)
            if newest and newest.active and newest.plan == wanted.plan:
                break
            if wanted.id in self._refusals:
                raise Conflict(f"the query {name!r} cannot be built: {self._refusals[wanted.id]}")
            if not newest or newest.plan != wanted.plan:
                raise Conflict(f"the query {name!r} was changed or removed while it was being built")
            lacking = why_not_held(self._graphs, newest) if newest.plan.traversal else None
            yield f"the query {name!r} is being built{f': {lacking}' if lacking else _FROM_HISTORY}"
        yield from self._announce()

    def remove(self, name: str) -> Iterator[str]:
        self._edit(lambda catalog: changes.without_query(catalog, name))
        yield from self._announce()

    def install_model(
        self, name: str, file: StoredFile, keys: ModelKeys, checked: Catalog | None = None
    ) -> Iterator[str]:
        """`checked` is the catalog whose queries the file was checked against."""

        def change(catalog: Catalog) -> Catalog:
            for _, query in keys.queries:
                if checked and not catalog.installed(query).plan.samples_like(checked.installed(query).plan):
                    raise Conflict(f"the query {query!r} was changed while the model was being checked")
            # A worker that has refused a version does not try it again, so a second try needs a new one.
            same = changes.same_version(catalog, name, file[0], keys)
            again = bool(same and self._models.refusal(catalog, same))
            return changes.with_file_moved(changes.with_model(catalog, name, file, keys, again=again), file)

        wanted = self._edit(change).newest_models[name]
        while not any(each.id == wanted.id for each in self.catalog.active_models.values()):
            if wanted.id in self._refusals:
                raise Conflict(f"the model {name!r} cannot be installed: {self._refusals[wanted.id]}")
            if not any(each.id == wanted.id for each in self.catalog.model_versions):
                raise Conflict(f"the model {name!r} was replaced or removed while it was being built")
            lacking = self._why_not_ready(wanted)
            yield f"the model {name!r} is being built{f': {lacking}' if lacking else ''}"
        yield from self._announce()

    def remove_model(self, name: str) -> Iterator[str]:
        self._edit(lambda catalog: changes.without_model(catalog, name))
        yield from self._announce()

    def move_model_file(self, file: StoredFile) -> Iterator[str]:
        self._edit(lambda catalog: changes.with_file_moved(catalog, file))
        return iter(())

    def reshard(self, shards: int) -> Iterator[str]:
        self._edit(lambda catalog: changes.with_shards(catalog, shards))
        while self.catalog.layouts - {shards}:
            if self.catalog.shards != shards:
                raise Conflict(f"the number of shards was changed to {self.catalog.shards} meanwhile")
            yield f"the queries are being built for {shards} shards, each of which needs a serving worker"
        yield from self._announce()

    def reconcile(self) -> Iterator[str]:
        """One pass: drops what cannot be built, restarts what was lost, and switches to what is whole."""
        reports = self.samplers.reports()
        refused = {
            id: reason
            for report in reports
            for id, reason in report.refused.items()
            if self.catalog.generation(id)
        }
        if refused:
            _logger.error("dropped queries that cannot be built: %s", "; ".join(set(refused.values())))
            self._refusals |= refused
            self._edit(lambda catalog: changes.without_generations(catalog, refused))
        lost_below = max(report.lost_below for report in reports)
        if any(generation.id < lost_below for generation in self.catalog.newest.values()):
            self._edit(lambda catalog: changes.rebuilding(catalog, lost_below))
        self._drop_refused_models()
        catalog = self.catalog
        building = [generation for generation in catalog.generations if not generation.active]
        whole = [each for each in building if all(each.id in report.opened for report in reports)]
        loaded = [each for each in catalog.model_versions if not (each.active or self._why_not_ready(each))]
        # Samples go first and on their own, so that they never wait for a graph worker.
        samples = [each for each in whole if not needs_graph_workers(catalog, each)]
        models = [each for each in loaded if each.queries]
        held = []
        if with_graph_workers := not (samples or models):
            held, models = [each for each in whole if not why_not_held(self._graphs, each)], loaded
        if not (samples or held or models):
            return
        for waiting in self._switch_to(samples or held, models, with_graph_workers):
            if self.catalog.version != catalog.version or any(why_not_held(self._graphs, g) for g in held):
                return  # it may be waiting for shards that are no longer wanted, or for a worker that is gone
            if any(map(self._why_not_ready, models)):
                return
            yield waiting

    def close(self) -> None:
        self._catalogs.close()

    def _why_not_ready(self, version: ModelVersion) -> str | None:
        return self._models.refusal(self.catalog, version) or self._models.why_not_ready(
            self.catalog, version
        )

    def _without_failed_models(self) -> Catalog:
        """A switch does not wait for them, or none could be replaced."""
        failed = [each.id for each in self.catalog.embeddings if self._models.refusal(self.catalog, each)]
        return changes.without_model_versions(self.catalog, failed)

    def _drop_refused_models(self) -> None:
        """The graph file's stay, since no caller hears the reason. Status gives it."""
        refused = {
            version.id: reason
            for version in self.catalog.model_versions
            if not (version.active or version.from_file)
            and (reason := self._models.refusal(self.catalog, version))
        }
        if refused:
            _logger.error("dropped models that cannot be built: %s", "; ".join(set(refused.values())))
            self._refusals |= refused
            self._edit(lambda catalog: changes.without_model_versions(catalog, refused))

    def _switch_to(
        self, whole: list[Generation], models: list[ModelVersion], with_graph_workers: bool
    ) -> Iterator[str]:
        shards = max((generation.shards for generation in whole), default=0)
        ends = yield from barrier(self._log, self.catalog, shards, self._servers, self._now_us)
        if with_graph_workers:
            yield from until_caught_up(self._log, self._graphs, self._without_failed_models, self._now_us())
        lost_below = max(report.lost_below for report in self.samplers.reports())
        whole_at = {g.id: tuple(ends[g.shards]) for g in whole if g.id >= lost_below}
        ids = [version.id for version in models if not self._why_not_ready(version)]
        self._edit(lambda newest: changes.activating_models(changes.activating(newest, whole_at), ids))

    def _edit(self, change: Callable[[Catalog], Catalog]) -> Catalog:
        stored = self.refresh()
        edited = change(stored)
        if edited != stored:
            with self.editing:
                require_history(self._log, stored, edited)
                self._holds_newest = False  # should this fail, it may still have gone through
                self.catalog = publish_catalog(self._log, edited)
                self._holds_newest = True
        return self.catalog

    def _announce(self) -> Iterator[str]:
        return until_reached(self._servers, self.catalog.version, {}, 0)
