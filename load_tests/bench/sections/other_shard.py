"""The CPU time of an answer whose seed belongs to another shard, beside one for the shard's own seed."""

import urllib3

from helios import keys
from load_tests.bench import graphs
from load_tests.bench.peers.expected import check_right
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage

_SEEDS = 5_000
_CHECKED = 20


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.clicks(stage.scale)
    seeds = seeds_by_owner(graph, 2)
    with stage.new_service(graph, "--shards", 2) as service:
        check_right(service.fill())
        _check_passed_on(service, seeds["forwarded"][:_CHECKED])
        stage.settle(service)
        for _ in range(stage.repeats):
            for name, its_seeds in seeds.items():
                results.add(f"{name}.cpu_us", service.cpu_us_per_answer(stage.peak_s, its_seeds))


def seeds_by_owner(graph: graphs.Graph, shards: int) -> dict[str, list[int]]:
    """Shard 0's `own`, and those that it has `forwarded`, if there are any."""
    found: dict[str, list[int]] = {}
    for seed in range(min(_SEEDS, graph.seed_count)):
        found.setdefault("forwarded" if keys.shard_of(seed, shards) else "own", []).append(seed)
    return found


def _check_passed_on(service: Service, seeds: list[int]) -> None:
    """`Client` asks a seed's own shard, so its answers say nothing about these."""
    routes = [service.route(shard=shard) for shard in (0, 1)]
    for seed in seeds:
        passed_on, direct = (urllib3.request("GET", f"{route}?seed={seed}").json() for route in routes)
        assert passed_on == direct and "hops" in direct, f"the two shards give seed {seed} other answers"
