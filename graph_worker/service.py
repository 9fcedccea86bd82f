"""The graph worker's parts, and what it says about itself."""

from collections import defaultdict
from pathlib import Path

from msgspec.structs import replace

from graph_worker.embeddings.host import Embeddings
from graph_worker.embeddings.peers import MessageAsker
from graph_worker.embeddings.publish import Publishing
from graph_worker.embeddings.runner import Runner
from graph_worker.follower import Follower
from graph_worker.kernels import Kernels
from helios.clock import CLOCK
from helios.cluster.graph_sets import Standing
from helios.cluster.model_files import read_model_file
from helios.cluster.presence import Heartbeat, Roster
from helios.models.whole_graph import WholeGraphModel
from helios.process.compiling import jobs
from helios.process.role import Role
from helios.process.storage import lock
from helios.web.internal import GRAPH_HEADER
from helios.web.metrics import expose
from helios.wire.catalog import Catalog, ModelVersion

_IDLE_WAIT_S = 0.1
_EMBEDDING_METRICS = {
    "embedding_lag_seconds": "How far the outputs of the slowest model are behind the stream",
    "embedding_vertices": "Vertices that have an output, added over the models",
    "embedding_bytes": "Memory in the models' stores, aggregates and outputs",
    "embedding_updates_total": "Updates that models have taken in",
    "embedding_rows_total": "Rows that the models' stages have computed",
    "embedding_windows_total": "Windows in which something was computed",
    "embedding_published_total": "Records written to the models' topics, tombstones included",
    "embedding_publish_lag_seconds": "How far the slowest topic that this worker publishes is behind its outputs",
}


class GraphWorker:
    def __init__(self, role: Role, catalog: Catalog, shard: int, shards: int, snapshot_s: float) -> None:
        self.role, self.requests = role, 0
        # One worker to a snapshot, and a name that does not change with the port, so that a restart finds it.
        folder, name = role.folder / "snapshots", role.given_id or f"shard-{shard}-of-{shards}"
        role.on_exit(lock(folder, name, "graph worker with this --id or --shard").close)
        self._kernels = kernels = Kernels(role.load_all_kernels, shards)
        kernels.load(generation.plan for generation in catalog.traversals)
        self.follower = Follower(
            role.log,
            catalog,
            folder / name,
            shard,
            shards,
            now_us=CLOCK.now_us,
            snapshot_s=snapshot_s,
            can_run=kernels.can_run,
        )
        role.on_exit(self.follower.close)
        self.roster = Roster(role.log)
        role.on_exit(self.roster.close)
        self._models_folder: Path = role.folder / "model-snapshots" / name
        self._snapshot_s = snapshot_s
        self.embeddings = Embeddings(self._runner_for, lambda: self.follower.catalog, self._models_folder)
        role.on_exit(lambda: self.embeddings.stop(saves=False))
        self.publishing = Publishing(
            role.log,
            self.roster,
            role.id,
            shard,
            shards,
            lambda: self.follower.catalog,
            lambda: self.embeddings.runners,
        )
        role.on_exit(self.publishing.close)

    @property
    def problems(self) -> list[str]:
        return self.follower.problems + self.embeddings.problems + self.publishing.problems

    def turn(self) -> None:
        self.follower.turn(_IDLE_WAIT_S)
        self.embeddings.follow()
        self.publishing.follow()

    def finish(self) -> None:
        self.follower.finish()
        self.embeddings.stop(saves=True)

    def why_not_ready(self) -> str | None:
        if self.follower.ready and self._has_models:
            return None
        return "; ".join(self.problems) or "this worker has not caught up with the graph's history"

    def reach(self, history: list[int], clock_us: int | None) -> Standing:
        standing, failed = self.follower.reach(history), self._failed_elsewhere
        return replace(
            standing,
            behind=self.embeddings.is_behind(history, clock_us, failed) or standing.behind,
            ready=standing.ready and self._takes_requests,
            generations=standing.generations + [id for id in self.embeddings.versions if id not in failed],
            refused=self.embeddings.refused,
            published=self.publishing.published(history, clock_us),
        )

    def describe(self) -> Heartbeat:
        beat, follower = self.role.heartbeat(), self.follower
        beat.ready, beat.shard, beat.shards = self._takes_requests, follower.shard, follower.shards
        beat.generations = follower.generations + self.embeddings.versions
        shown = [
            follower.positions,
            *(runner.mark.offsets for runner in self.embeddings.runners if runner.ready),
        ]
        beat.history = [min(offsets) for offsets in zip(*filter(None, shown), strict=True)]
        beat.refused, beat.claims = self.embeddings.refused, self.publishing.claims
        beat.outputs = {runner.version.id: runner.program.output_widths for runner in self.embeddings.runners}
        beat.problems += [f"{beat.id}: {problem}" for problem in self.problems]
        beat.numbers = {
            "edges": follower.edge_count,
            "store_bytes": follower.store_bytes,
            "requests": self.requests,
            "builds": follower.builds,
            "snapshots": follower.snapshots.saved,
        }
        if self.embeddings.runners:
            beat.numbers |= self._embedding_numbers
        return beat

    def expose_metrics(self) -> None:
        follower = self.follower
        expose("graph_edges", "Edges in the store that answers", lambda: follower.edge_count)
        expose("graph_store_bytes", "Memory in this worker's stores", lambda: follower.store_bytes)
        expose("graph_builds_total", "Times that history was read from its start", lambda: follower.builds)
        expose("graph_snapshots_total", "Snapshots saved", lambda: follower.snapshots.saved)
        for name, meaning in _EMBEDDING_METRICS.items():
            expose(name, meaning, lambda name=name: self._embedding_numbers[name])  # type: ignore[misc]

    @property
    def _takes_requests(self) -> bool:
        """Walks and PageRank do not wait for a model, although /readyz does."""
        return self.follower.ready and (bool(self.follower.generations) or self._has_models)

    @property
    def _has_models(self) -> bool:
        return not (awaited := self.embeddings.awaited) or awaited <= self._failed_elsewhere

    @property
    def _failed_elsewhere(self) -> set[int]:
        """Models that some other shard cannot run. They get no further here, and must not hold up the rest."""
        own, by_shard = self.follower, defaultdict[int | None, list[set[int]]](list)
        for heard in self.roster.of_role("graph"):
            if (
                heard.is_alive(CLOCK.now_s())
                and heard.beat.shards == own.shards
                and heard.beat.shard != own.shard
            ):
                by_shard[heard.beat.shard].append(set(heard.beat.refused))
        return {id for replicas in by_shard.values() for id in set.intersection(*replicas)}

    @property
    def _embedding_numbers(self) -> dict[str, float]:
        return self.embeddings.numbers | self.publishing.numbers

    def _runner_for(self, version: ModelVersion) -> Runner:
        role, follower = self.role, self.follower
        model = WholeGraphModel(read_model_file(role.log, version))
        self._kernels.load_jobs(jobs.FOR_EMBEDDINGS)
        headers = role.tokens.cluster_headers | {GRAPH_HEADER: follower.catalog.graph_id}
        return Runner(
            role.log,
            follower.catalog,
            version,
            model,
            self._models_folder,
            follower.shard,
            follower.shards,
            now_us=CLOCK.now_us,
            snapshot_s=self._snapshot_s,
            ask=MessageAsker(self.roster, headers, version.id, follower.shards),
        )
