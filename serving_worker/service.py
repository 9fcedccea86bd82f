"""The keeper's parts, and what it says about the worker."""

import time
import uuid

from helios import limits
from helios.clock import CLOCK
from helios.cluster.presence import Heartbeat, Roster
from helios.models.loading import load_models
from helios.process.role import Role
from helios.process.storage import lock
from helios.web.budget import SMALL_BYTES, Budget
from helios.web.internal import Replica
from helios.web.metrics import Durations, expose
from helios.web.replicas import Peer, peers_in
from helios.wire.catalog import Catalog
from serving_worker.cache.disk import Disk
from serving_worker.cache.follower import Follower
from serving_worker.cache.publisher import Publisher
from serving_worker.gathering import Gatherer
from serving_worker.models.served import ServedModels
from serving_worker.peers import Peers
from serving_worker.shared.memory import KEEPER, SharedMemory
from serving_worker.shared.tally import FORWARDED, HITS, SHORTCUTS, Tallies, Tally
from serving_worker.writes import Writes

_WINDOW_S = 1.0
_COORDINATOR_SILENCE_S = 30.0


class ServingWorker:
    def __init__(self, role: Role, catalog: Catalog, shard: int, cache_mb: int, memory: SharedMemory) -> None:
        self.role = role
        models, plans = load_models(role.graph_file)
        # One worker to a cache, and a name that does not change with the port, so that a restart finds it.
        name = role.given_id or f"shard-{shard}"
        role.on_exit(lock(role.folder / "caches", name, "serving worker with this --id or --shard").close)
        disk = Disk(role.folder / "caches" / name)
        role.on_exit(disk.close)
        self.follower = Follower(
            role.log,
            catalog,
            shard,
            disk,
            cache_mb << 20,
            now_s=time.monotonic,
            new_request_id=lambda: uuid.uuid4().hex,
            memory=memory,
        )
        role.on_exit(self.follower.close)
        role.on_exit(self.follower.finish)
        self.roster = Roster(role.log)
        role.on_exit(self.roster.close)
        self.peers = Peers(self._other_workers, catalog.graph_id, role.tokens, self._coordinator_url)
        self.publisher = Publisher(memory, self.follower, self._other_workers)
        self.gatherer = Gatherer(self.follower, self.peers)
        self.requests = Budget("large requests", limits.MAX_HELD_REQUEST_BYTES, limits.SMALL_REQUEST_BYTES)
        self.answers = Budget("large answers", limits.MAX_HELD_ANSWER_BYTES, SMALL_BYTES)
        self.writes = Writes(role.log, lambda: self.follower.catalog)
        self.models = ServedModels(
            role.log, lambda: self.follower.catalog, self.gatherer, models, plans, role.graph_file.models
        )
        role.on_exit(self.models.close)
        self._tallies, self._readers = Tallies(memory), memory.readers
        self.latency, self._freshness = Tally(memory, KEEPER).latency, Durations()
        self.follower.on_applied = self._note_freshness
        self._window = time.monotonic(), list(self._tallies.latency().counts), list(self._freshness.counts)
        self._quantiles: dict[str, float] = {}
        self._cluster_was_whole = False

    def turn(self) -> None:
        self.follower.turn(0.1 if self.follower.caught_up else 0.01)

    def replicas(self) -> list[Replica]:
        own = [Replica(self.follower.shard, self.role.url)] if self.follower.caught_up else []
        others = [peer for peer in self._other_workers() if not peer.graph_shards]
        return own + [Replica(peer.shard, peer.url) for peer in others if peer.ready and peer.alive]

    def why_not_ready(self) -> str | None:
        """The rest of the cluster counts only at first: one shard's trouble must not take the others out of service."""
        if not self.follower.caught_up:
            return "this worker has not caught up with its shard"
        if not self._cluster_was_whole:
            catalog, queries = self.follower.catalog, self.follower.queries
            sampled = [name for name, each in catalog.newest.items() if not each.plan.traversal]
            if building := [name for name in sampled if name not in queries]:
                return f"the queries {building} are being built"
            if loading := self.models.loading:
                return f"the models {loading} are being loaded"
            shards = max((query.generation.shards for query in queries.values()), default=0)
            if missing := set(range(shards)) - {replica.shard for replica in self.replicas()}:
                return f"no serving worker is ready for shards {sorted(missing)}"
            self._cluster_was_whole = True
        return None

    def describe(self) -> Heartbeat:
        beat, follower, cache = self.role.heartbeat(), self.follower, self.follower.cache
        beat.ready, beat.shard, beat.saved = follower.caught_up, follower.shard, follower.saved
        beat.generations, beat.refused = list(self.models.held), self.models.refused
        beat.server_problems = self.models.server_problems
        beat.positions = {shards: feed.position for shards, feed in follower.feeds.items()}
        beat.problems += [f"{beat.id}: {follower.disk_problem}"] if follower.disk_problem else []
        latency = self._tallies.latency()
        counts = {"cache_rows": cache.rows, "cache_bytes": cache.nbytes, "requests": sum(latency.counts)}
        beat.numbers = {**counts, "readers": self._readers, **self._recent_quantiles(latency)}
        return beat

    def expose_metrics(self) -> None:
        cache, count = self.follower.cache, self._tallies.count
        expose("request_seconds", "The time to build the answer to a sampling request", self._tallies.latency)
        expose("shortcuts_total", "Answers given without an ASGI task", lambda: count(SHORTCUTS))
        expose(
            "freshness_seconds",
            "From an update reaching the log to its rows reaching this cache",
            self._freshness,
        )
        expose(
            "forwarded_total",
            "Answers that needed other workers' rows",
            lambda: self.gatherer.forwarded + count(FORWARDED),
        )
        expose("accepted_total", "Updates accepted by this worker", lambda: self.writes.accepted)
        expose("cache_rows", "Rows in the cache, on disk or in memory", lambda: cache.rows)
        expose("cache_bytes", "Memory in the cache's arrays", lambda: cache.nbytes)
        expose(
            "cache_hits_total",
            "Walks that found every row in memory",
            lambda: cache.memory_answers + count(HITS),
        )
        expose("cache_misses_total", "Walks that read RocksDB", lambda: cache.disk_answers)

    def hears_coordinator(self, url: str) -> bool:
        heard = self.roster.of_role("coordinator")
        return any(
            each.beat.url == url and CLOCK.now_s() - each.at_s < _COORDINATOR_SILENCE_S for each in heard
        )

    def _other_workers(self) -> list[Peer]:
        return peers_in(self.roster, self.role.id)

    def _coordinator_url(self) -> str | None:
        return next((worker.beat.url for worker in self.roster.of_role("coordinator")), None)

    def _note_freshness(self, born_ms: int) -> None:
        if born_ms and self.follower.caught_up:
            self._freshness.observe(max(0.0, time.time() - born_ms / 1000))

    def _recent_quantiles(self, latency: Durations) -> dict[str, float]:
        since_s, latencies, freshnesses = self._window
        if time.monotonic() - since_s >= _WINDOW_S:
            self._window = time.monotonic(), list(latency.counts), list(self._freshness.counts)
            self._quantiles = {
                f"{name}_p{percent}_s": value
                for name, durations, then in (
                    ("latency", latency, latencies),
                    ("freshness", self._freshness, freshnesses),
                )
                for percent in (50, 99)
                if (value := durations.quantile_s(percent / 100, then)) is not None
            }
        return self._quantiles
