"""The peak of one reader with no writes, in turns with the earlier release's one process."""

from load_tests.bench import graphs
from load_tests.bench.peers.expected import check_right
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.clicks(stage.scale)
    with stage.new_service(graph, "--readers", 1) as ours, stage.new_release(graph) as release:
        for service in (ours, release):
            check_right(service.fill())
            service.peak(1)  # warms up
        stage.settle(ours, release)
        for _ in range(stage.repeats):
            results.add("helios", ours.peak(stage.peak_s))
            results.add("release", release.peak(stage.peak_s))
