"""CPU time for an edge and for an answer, on the usual graph and on one ten times as large."""

from load_tests.bench import graphs
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

_FLAGS = "--cache-mb", 4096


def measure(stage: Stage, results: Results) -> None:
    with (
        stage.new_service(stage.graph, *_FLAGS) as usual,
        stage.new_service(graphs.accounts(10 * stage.scale), *_FLAGS) as large,
    ):
        services = {"usual": usual, "large": large}
        for name, service in services.items():
            stage.settle(service.fill())
            results.add(f"{name}.ingest.per_s", service.load_rate)
            results.add(f"{name}.ingest.cpu_us", service.cpu_us_per_edge)
        for _ in range(stage.repeats):
            for name, service in services.items():
                results.add(name, service.peak(stage.seconds))
