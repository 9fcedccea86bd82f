"""The graph worker's parts, and what it says about itself."""

from graph_worker.follower import Follower
from graph_worker.kernels import Kernels
from helios.clock import CLOCK
from helios.cluster.presence import Heartbeat, Roster
from helios.process.role import Role
from helios.process.storage import lock
from helios.web.metrics import expose
from helios.wire.catalog import Catalog

_IDLE_WAIT_S = 0.1


class GraphWorker:
    def __init__(self, role: Role, catalog: Catalog, shard: int, shards: int, snapshot_s: float) -> None:
        self.role, self.requests = role, 0
        # One worker to a snapshot, and a name that does not change with the port, so that a restart finds it.
        folder, name = role.folder / "snapshots", role.given_id or f"shard-{shard}-of-{shards}"
        role.on_exit(lock(folder, name, "graph worker with this --id or --shard").close)
        kernels = Kernels(role.load_all_kernels, shards)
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

    def turn(self) -> None:
        self.follower.turn(_IDLE_WAIT_S)

    def why_not_ready(self) -> str | None:
        if self.follower.ready:
            return None
        return "; ".join(self.follower.problems) or "this worker has not caught up with the graph's history"

    def describe(self) -> Heartbeat:
        beat, follower = self.role.heartbeat(), self.follower
        beat.ready, beat.shard, beat.shards = follower.ready, follower.shard, follower.shards
        beat.history, beat.generations = follower.positions, follower.generations
        beat.problems += [f"{beat.id}: {problem}" for problem in follower.problems]
        beat.numbers = {
            "edges": follower.edge_count,
            "store_bytes": follower.store_bytes,
            "requests": self.requests,
            "builds": follower.builds,
            "snapshots": follower.snapshots.saved,
        }
        return beat

    def expose_metrics(self) -> None:
        follower = self.follower
        expose("graph_edges", "Edges in the store that answers", lambda: follower.edge_count)
        expose("graph_store_bytes", "Memory in this worker's stores", lambda: follower.store_bytes)
        expose("graph_builds_total", "Times that history was read from its start", lambda: follower.builds)
        expose("graph_snapshots_total", "Snapshots saved", lambda: follower.snapshots.saved)
