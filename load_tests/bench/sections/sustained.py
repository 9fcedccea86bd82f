"""The highest rate of edges from a client at which outputs stay fresh, beside the engine's own rate."""

from collections.abc import Callable
from dataclasses import replace

from load_tests.bench import output_probes, whole_graphs
from load_tests.bench.lone_engine import LoneEngine, edges_per_s
from load_tests.bench.output_probes import Aged, Probes
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage
from load_tests.bench.whole_graphs import WholeGraph

SHARDS = {"generated": (1, 2), "mathoverflow": (1,)}
BATCH = 1_000
_FRESH_S, _ACCEPTED = 1.0, 0.97
_TRIAL_S, _PROOF_S = 3, 12
_LOWEST_RATE, _STEPS_TO_DOUBLE, _FIRST_STEP = 1_000, 4, 28


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        model_file, steady = whole_graphs.model_file(stage.folder), replace(graph, is_steady=True)
        engines = {
            "engine": LoneEngine(graph, model_file).fill(),
            "expiring": LoneEngine(steady, model_file).fill(),
        }
        for ours in engines.values():
            edges_per_s(ours.add, ours.coming(BATCH, 2))  # it may compile kernels
        _engines_turn(stage, results, name, engines)
        for shards in SHARDS[name]:
            with results.attempt(f"{name} on {shards} graph shards"), results.only_if_sound():
                _services_turn(stage, results, f"{name}.{shards}", steady, shards)
            _engines_turn(stage, results, name, engines)


def _engines_turn(stage: Stage, results: Results, name: str, engines: dict[str, LoneEngine]) -> None:
    for kind, ours in engines.items():
        results.add(f"{name}.{kind}", edges_per_s(ours.add, ours.coming(BATCH, 3 if stage.rough else 30)))


def _services_turn(stage: Stage, results: Results, name: str, graph: WholeGraph, shards: int) -> None:
    with stage.new_service(graph, "--graph-shards", shards) as service:
        output_probes.install(service.fill(), whole_graphs.model_file(stage.folder))
        tried: list[tuple[int, float, Aged]] = []

        def holds(step: int, seconds: float) -> bool:
            aged = _trial(service, rate_at(step), seconds)
            tried.append((rate_at(step), seconds, aged))
            return aged.p99_ms < 1000 * _FRESH_S and aged.per_s >= _ACCEPTED * rate_at(step)

        step = highest_step(holds, *((1, 1) if stage.rough else (_TRIAL_S, _PROOF_S)))
        results.details[name] = tried
        output_probes.check_lookups(service)
        if step is None:
            results.problems.append(
                f"{name} did not keep outputs fresh even at {_LOWEST_RATE:,} edges a second"
            )
        else:
            results.add(name, tried[-1][2])


def _trial(service: Service, rate: int, seconds: float) -> Aged:
    return Probes(service, rate, seconds, patience_s=_FRESH_S).by_lookups()


def rate_at(step: int) -> int:
    return round(_LOWEST_RATE * 2 ** (step / _STEPS_TO_DOUBLE))


def highest_step(holds: Callable[[int, float], bool], trial_s: float, proof_s: float) -> int | None:
    """Short runs find it, but can hide a backlog that grows slowly. So it steps down until a long one holds."""
    good, bad, step = -1, None, _FIRST_STEP
    while bad is None or bad - good > 1:
        good, bad = (step, bad) if holds(step, trial_s) else (good, step)
        if bad is None:
            step += _STEPS_TO_DOUBLE
        else:
            step = max(0, bad - _STEPS_TO_DOUBLE) if good < 0 else (good + bad) // 2
    return next((step for step in range(good, -1, -1) if holds(step, proof_s)), None)
