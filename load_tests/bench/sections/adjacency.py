"""The adjacency store's memory, its cost of a refill at a hub, and its updates beside Redis sorted sets."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import hiredis
import numpy as np
import redis

from helios.graph_file import parse_graph_file
from helios.kernels.priority import NEIGHBOR
from helios.kernels.rows import BODY
from helios.process.compiling import jobs
from helios.process.compiling.launch import load_kernels
from helios.query.model import STRATEGIES, ReservoirSpec, Strategy
from helios.schema.model import SOURCE
from helios.tables.adjacency import Adjacency
from helios.tables.changing import ChangingReservoirs
from helios.tables.entries import pack_entries, ranking_for
from helios.updates.batches import BEFORE_ALL_US, EdgeBatch, take
from load_tests.bench.peers.sorted_sets import Redis
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

SCHEMA = parse_graph_file(
    '[graph]\nname = "bench"\n[vertices.V]\n[edges.E]\nfrom = "V"\nto = "V"\nkind = "state"'
).schema
BATCH = 65_536
FANOUT = 25
MONTH_US = 30 * 86_400_000_000


def spec_of(strategy: Strategy = "Random") -> ReservoirSpec:
    return ReservoirSpec("E", SOURCE, strategy, MONTH_US // 4 if strategy == "TimeDecay" else 0, FANOUT)


def edges_of(src: np.ndarray, dst: np.ndarray, random: np.random.Generator) -> EdgeBatch:
    """With random weights, and times in microseconds all over a month."""
    weight = random.random(len(src), np.float32) + np.float32(0.01)
    return EdgeBatch("E", src, dst, random.integers(MONTH_US, size=len(src)), weight, side=SOURCE)


def skewed_graph(vertices: int, edges: int, random: np.random.Generator) -> EdgeBatch:
    """Distinct edges in random order. At both ends, the vertex of rank r is picked in proportion to r^-0.75."""
    ranks = (vertices * random.random((2, edges * 3 // 2)) ** 4).astype(np.int64)
    src, dst = random.permutation(vertices)[ranks]
    pairs = random.permutation(np.unique(src * vertices + dst))[:edges]
    assert len(pairs) == edges
    return edges_of(pairs // vertices, pairs % vertices, random)


def batches(edges: EdgeBatch) -> Iterator[EdgeBatch]:
    return (take(edges, slice(start, start + BATCH)) for start in range(0, len(edges), BATCH))


def new_store() -> Adjacency:
    return Adjacency(ranking_for(SCHEMA, spec_of()), expires=False)


def update_store(store: Adjacency, edges: EdgeBatch) -> Adjacency:
    ranking = ranking_for(SCHEMA, spec_of())
    for batch in batches(edges):
        store.update(*pack_entries(SCHEMA.edges["E"], ranking, batch, SOURCE), batch.deleted)
    return store


def update_table(table: ChangingReservoirs, edges: EdgeBatch) -> ChangingReservoirs:
    for batch in batches(edges):
        table.rows.put(table.fold(batch, BEFORE_ALL_US))
    return table


def memory(graph: EdgeBatch, vertices: int, random: np.random.Generator) -> dict:
    """All that the store has allocated, free space included. Equal times take no bytes."""
    keys = random.integers(-(2**63), 2**63, vertices)
    figures = {}
    for name, src, dst in (
        ("int_ids", graph.src, graph.dst),
        ("random_keys", keys[graph.src], keys[graph.dst]),
    ):
        without, with_times = (
            update_store(new_store(), EdgeBatch("E", src, dst, times, graph.weight)).nbytes / len(graph)
            for times in (np.zeros_like(graph.time_us), graph.time_us)
        )
        figures[name] = {"id_and_weight": without, "times": with_times - without}
    return figures


def delete_us(strategy: Strategy, degree: int, hubs: int, rounds: int, random: np.random.Generator) -> dict:
    """CPU time to delete a sampled edge and put the refilled row: one a call, and ten of every hub a call."""
    src, dst = np.divmod(random.permutation(hubs * degree), degree)
    table = update_table(ChangingReservoirs(SCHEMA, spec_of(strategy)), edges_of(src, dst, random))
    figures = {}
    for name, centers, each in (("single", 1, 1), ("batched", hubs, 10)):
        costs = []
        for number in range(rounds * 10 // each):
            src = np.repeat((number + np.arange(centers)) % hubs, each)
            places = np.concatenate([random.permutation(FANOUT)[:each] for _ in range(centers)])
            batch = edges_of(
                src, table.rows.store.arena[table.rows.find(src) + BODY + 3 * places + NEIGHBOR], random
            )
            batch.time_us[:], batch.deleted = MONTH_US, np.ones(len(src), bool)
            start = time.thread_time()
            rows = table.fold(batch, BEFORE_ALL_US)
            table.rows.put(rows)
            costs.append((time.thread_time() - start) / len(src))
            assert len(rows.words) == centers * (BODY + 3 * FANOUT)
        figures[name] = 1e6 * float(np.mean(costs))
    return figures


def redis_commands(batch: EdgeBatch) -> Iterator[bytes]:
    """One ZADD and one ZREM for each center, which is far quicker than a command an edge. No times are kept."""
    deleted = np.zeros(len(batch), bool) if batch.deleted is None else batch.deleted
    for name, part in ((b"ZADD", take(batch, ~deleted)), (b"ZREM", take(batch, deleted))):
        part = take(part, np.argsort(part.src))
        # Whole scores are the quickest to print and to parse.
        columns = [(part.weight * 2**24).astype(np.int64), part.dst] if name == b"ZADD" else [part.dst]
        values = np.stack(columns, axis=1).ravel().tolist()
        keys, starts = np.unique(part.src, return_index=True)
        bounds = [*(starts * len(columns)).tolist(), len(values)]
        for key, start, end in zip(keys.tolist(), bounds, bounds[1:], strict=False):
            yield hiredis.pack_command((name, key, *values[start:end]))


def update_redis(client: redis.Redis, edges: EdgeBatch) -> None:
    """The server works on one batch while the next is packed."""
    connection, unread = client.connection_pool.get_connection(), 0
    for batch in batches(edges):
        commands = list(redis_commands(batch))
        for _ in range(unread):
            connection.read_response()
        connection.send_packed_command([b"".join(commands)])
        unread = len(commands)
    for _ in range(unread):
        connection.read_response()
    client.connection_pool.release(connection)


def redis_cpu_s(client: redis.Redis) -> float:
    used = client.info("cpu")
    return used["used_cpu_sys"] + used["used_cpu_user"]


def updates(stage: Stage, graph: EdgeBatch, more: EdgeBatch, random: np.random.Generator) -> dict:
    """Updates a second on the loaded graph: a third each of inserts, new weights and deletes, shuffled."""
    third = len(more)
    src, dst = (
        np.concatenate([new, old[: 2 * third]]) for new, old in ((more.src, graph.src), (more.dst, graph.dst))
    )
    mixed = edges_of(src, dst, random)
    mixed.time_us, mixed.deleted = MONTH_US + np.arange(3 * third), np.arange(3 * third) >= 2 * third
    mixed = take(mixed, random.permutation(3 * third))

    def rate(update: Callable, target: Any) -> float:
        start = time.perf_counter()
        update(target, mixed)
        return len(mixed) / (time.perf_counter() - start)

    store = update_store(new_store(), graph)
    figures = {"store_per_s": rate(update_store, store)}
    table = update_table(ChangingReservoirs(SCHEMA, spec_of()), graph)
    figures["with_reservoirs_per_s"] = rate(update_table, table)
    with stage.scratch() as folder, Redis(folder, stage.graph) as server:
        client = server.client
        update_redis(client, graph)
        before_s = redis_cpu_s(client)
        figures["redis_per_s"] = rate(update_redis, client)
        figures["redis_per_server_cpu_s"] = len(mixed) / (redis_cpu_s(client) - before_s)
        for center in mixed.src[:20].tolist():
            _, entries, deleted = store.records(np.array([center]))
            assert entries[NEIGHBOR::3][~deleted].tolist() == sorted(map(int, client.zrange(center, 0, -1)))
    return figures


def measure(stage: Stage, results: Results) -> None:
    load_kernels(jobs.for_sampling())
    random, vertices, edges = np.random.default_rng(4), stage.graph.seed_count, stage.graph.edge_count
    drawn = skewed_graph(vertices, edges + edges // 20, random)
    graph, more = take(drawn, slice(edges)), take(drawn, slice(edges, None))
    results.add("bytes", memory(graph, vertices, random))
    for strategy in STRATEGIES:
        for name, degree in (("small", 1000), ("large", max(1000, edges // 10))):
            results.add(f"delete_us.{strategy}.{name}", delete_us(strategy, degree, 8, 30, random))
    results.add("updates", updates(stage, graph, more, random))
