"""Reading outputs from a service: lookups beside `predict`, a watcher, and samples beside a busy engine."""

from dataclasses import replace

import numpy as np

from load_tests.bench import output_probes, whole_graphs, wrk
from load_tests.bench.output_probes import MODEL, Probes
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes
from load_tests.bench.whole_graphs import TWO_HOPS

IDS = (1, 100)
WATCHED_PER_S, BUSY_PER_S = 10_000, 30_000
WATCHERS = {"all": "Every change", "above": "Above a threshold"}
WRITES = {"none": "None", "plain": "With no model", "busy": "With the model"}
_SAMPLES_PER_S, _CONNECTIONS, PATIENCE_S = 1_000, 16, 10


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        model_file = whole_graphs.model_file(stage.folder)
        with (
            results.attempt(name),
            results.only_if_sound(),
            stage.new_service(replace(graph, is_steady=True, has_query=True), query=TWO_HOPS) as service,
        ):
            stage.settle(service.fill())
            if name == "generated":
                for _ in range(stage.repeats):
                    results.add(f"{name}.sample.none", service.at_rate(_SAMPLES_PER_S, stage.seconds))
                _samples_beside_writes(stage, results, service, f"{name}.sample.plain")
            output_probes.install(service, model_file)
            if name == "generated":
                _samples_beside_writes(stage, results, service, f"{name}.sample.busy")
            _watchers(stage, results, service, name)
            _beside_predict(stage, results, service, name)


def _samples_beside_writes(stage: Stage, results: Results, service: Service, name: str) -> None:
    with steady_writes(service, service.writer(), BUSY_PER_S, 1 + stage.repeats * stage.seconds) as writing:
        for _ in range(stage.repeats):
            results.add(name, service.at_rate(_SAMPLES_PER_S, stage.seconds))
    results.add(f"{name}.applied_per_s", writing.applied_per_s)


def _watchers(stage: Stage, results: Results, service: Service, name: str) -> None:
    for watcher in WATCHERS:
        probes = Probes(service, WATCHED_PER_S, stage.window_s, PATIENCE_S)
        aged = probes.by_watching(float(probes.expected.max()) / 2 if watcher == "above" else None)
        results.add(f"{name}.watch.{watcher}", aged)
        results.add_rate(f"{name}.watch.{watcher}.accepted_per_s", aged.per_s, WATCHED_PER_S)


def _beside_predict(stage: Stage, results: Results, service: Service, name: str) -> None:
    service.client.install_model(
        "sampled", whole_graphs.sampled_model_file(stage.folder), query=TWO_HOPS.name
    )
    expected = output_probes.check_lookups(service)
    _check_predictions(service, expected)
    stage.settle(service)
    ids = np.random.default_rng(8).integers(service.graph.seed_count, size=10_000).tolist()
    routes = {"lookup": (f"{MODEL}/embeddings", "id"), "predict": ("sampled/predict", "seed")}
    for _ in range(stage.repeats):
        for count in IDS:
            for side, (route, key) in routes.items():
                url = f"{service.worker()['url']}/v1/models/{route}"
                options = {
                    "batch": count,
                    "connections": _CONNECTIONS,
                    "key": key,
                    "posts": side == "predict",
                }
                results.add(
                    f"{name}.{count}.{side}", wrk.peak(url, service.process.pid, 1, seeds=ids, **options)
                )


def _check_predictions(service: Service, expected: np.ndarray) -> None:
    """Where a sample leaves nothing out and has no loop, `predict` must give the whole graph's output."""
    edges, count = service.graph.live(service.edges_held), service.graph.seed_count
    degrees = np.bincount(edges.dst, minlength=count)
    most_behind = np.zeros(count, np.int64)
    np.maximum.at(most_behind, edges.dst, degrees[edges.src])
    is_whole = (degrees <= TWO_HOPS.fanouts[0]) & (most_behind <= TWO_HOPS.fanouts[1])
    is_whole[edges.dst[edges.src == edges.dst]] = False
    ids = np.flatnonzero(is_whole & (degrees > 0))[:100]
    predicted = service.client.predict("sampled", ids).outputs["output"]
    whole_graphs.check_outputs("predict", predicted, expected[ids])
