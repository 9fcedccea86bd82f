"""The models of samples that a serving worker runs: those of its graph file, and those that come through the log."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from helios.cluster.model_files import read_model_file
from helios.errors import NotFound, Unavailable
from helios.graph_file import ModelEntry
from helios.log.interface import Log
from helios.models.loading import open_upload, plans_of
from helios.models.model import Model, Upload
from helios.process.heap import return_freed_memory
from helios.query.model import Plan
from helios.wire.catalog import Catalog, ModelVersion
from serving_worker.gathering import Gatherer
from serving_worker.models.predictions import Predictions

if TYPE_CHECKING:
    from helios.models.remote import ModelServer

_LOOK_S, _RETRY_S = 0.05, 1.0
_TIDY_S = 0.5  # requests under way still hold a version that has just been retired
_LOAD_PATIENCE_S = 20.0
_logger = logging.getLogger("helios.serving")


class ServedModels:
    """`turn` is for one thread. Others may read `held` and `refused`, which it replaces whole."""

    def __init__(
        self,
        log: Log,
        catalog: Callable[[], Catalog],
        gatherer: Gatherer,
        of_file: dict[str, Model],
        plans: dict[str, Plan],
        entries: Mapping[str, ModelEntry],
    ) -> None:
        self._log, self._catalog, self._gatherer = log, catalog, gatherer
        self._servers = _servers_of(of_file, entries)
        self._of_file = {
            name: Predictions(model, plans, gatherer, self._servers.get(name))
            for name, model in of_file.items()
        }
        self.held: dict[int, Predictions] = {}
        self.refused: dict[int, str] = {}

    @property
    def loading(self) -> list[str]:
        """The models that should be answering, and that it has yet to load."""
        settled = self.refused.keys() | self.held.keys()
        return [
            name for name, v in self._catalog().active_models.items() if v.queries and v.id not in settled
        ]

    @property
    def server_problems(self) -> dict[str, str]:
        """What is wrong with each model's outside server, or why its `url` has no effect."""
        catalog, problems = self._catalog(), {}
        for name in self._of_file:
            server = self._servers.get(name)
            if server and catalog.overrides_file(name):
                problems[name] = (
                    f"the url of the model {name!r} is not used, since that model was replaced or removed; "
                    "start the coordinator with this worker's graph file"
                )
            elif server and (problem := server.problem):
                problems[name] = problem
            elif not server and catalog.has_url(name):
                problems[name] = (
                    f"it runs the model {name!r} itself, since its graph file lacks the url in the coordinator's"
                )
        return problems

    def close(self) -> None:
        for server in self._servers.values():
            server.close()

    async def answering(self, name: str) -> Predictions:
        """A request keeps what it gets here, so all of its rows are of one version."""
        deadline = time.monotonic() + _LOAD_PATIENCE_S
        while True:
            catalog = self._catalog()
            if name in self._of_file and not catalog.overrides_file(name):
                return self._of_file[name]
            if name in catalog.models:
                raise NotFound(
                    f"the model {name!r} is not in the graph file that this worker was started with"
                )
            version = catalog.model(name)
            version.check_runs_on(whole_graph=False)
            if predictions := self.held.get(version.id):
                return predictions
            if reason := self.refused.get(version.id):
                raise Unavailable(f"this worker cannot run the model {name!r}: {reason}")
            if time.monotonic() > deadline:
                raise Unavailable(f"this worker is still loading the model {name!r}")
            await asyncio.sleep(0.01)  # it has just started, or was silent during the switch

    def keep_up(self, stopping: threading.Event) -> None:
        """For a thread of its own, so that no update waits for a file."""
        tidy_at_s = math.inf
        while not stopping.wait(_LOOK_S):
            before = set(self.held), set(self.refused)
            try:
                self.turn()
            except Unavailable as error:
                _logger.warning("cannot read a model from the log: %s; trying again", error)
                stopping.wait(_RETRY_S)
            if before != (set(self.held), set(self.refused)):
                tidy_at_s = time.monotonic() + _TIDY_S
            elif time.monotonic() > tidy_at_s:
                tidy_at_s = math.inf
                return_freed_memory()

    def turn(self) -> None:
        """Drops the versions that are retired, and loads one that is new."""
        catalog = self._catalog()
        wanted = {version.id: version for version in catalog.model_versions if version.queries}
        self.held = {id: each for id, each in self.held.items() if id in wanted}
        self.refused = {id: reason for id, reason in self.refused.items() if id in wanted}
        if new := [each for id, each in wanted.items() if id not in self.held and id not in self.refused]:
            self._load(catalog, max(new, key=lambda version: version.active))

    def _load(self, catalog: Catalog, version: ModelVersion) -> None:
        plans = plans_of(catalog)
        try:
            upload = Upload(read_model_file(self._log, version), dict(version.queries))
            model = open_upload(version.name, upload, catalog.schema, plans)
        except Unavailable:
            raise
        except Exception as error:  # whatever it is, the install must hear of it
            reason = str(error)[:1000] or type(error).__name__
            _logger.error("cannot run the model %r: %s", version.name, reason)
            self.refused = self.refused | {version.id: reason}
        else:
            self.held = self.held | {version.id: Predictions(model, plans, self._gatherer)}


def _servers_of(models: Mapping[str, Model], entries: Mapping[str, ModelEntry]) -> dict[str, "ModelServer"]:
    servers = {}
    for name, entry in entries.items():
        if entry.url:
            from helios.models.remote import ModelServer  # aiohttp is slow to import

            servers[name] = ModelServer(name, entry.url, entry.timeout_us, models[name].outputs)
    return servers
