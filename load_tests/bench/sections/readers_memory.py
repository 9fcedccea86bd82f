"""What the graph adds to a serving worker's memory with four readers, beside what it adds with one."""

from load_tests.bench import graphs
from load_tests.bench.machine import family, pss_mb
from load_tests.bench.peers.expected import check_right
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage

_BUSY_S = 0.05
"""A process that answers reads for a second uses more CPU time than this."""


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.clicks(stage.scale)
    for readers in (1, 4):
        with (
            results.attempt(f"--readers {readers}"),
            stage.scratch() as folder,
            Service(folder, graph, "--readers", readers) as service,
        ):
            service.barrier()
            empty_mb = _after_reads_mb(service, readers, 1)
            results.add(f"{readers}.empty_mb", empty_mb)
            service.set_features()
            check_right(service.fill())
            stage.settle(service)
            for _ in range(stage.repeats):
                results.add(f"{readers}.graph_mb", _after_reads_mb(service, readers, stage.peak_s) - empty_mb)


def _after_reads_mb(service: Service, readers: int, seconds: int) -> float:
    """A page counts only once it is touched, so a reader that got no requests would look free."""
    pid = service.serving_pid()
    before_s = {process: sum(process.cpu_times()[:2]) for process in family(pid)}
    service.peak(seconds)
    busy = sum(sum(process.cpu_times()[:2]) - used_s > _BUSY_S for process, used_s in before_s.items())
    assert busy >= readers, f"only {busy} of {readers} readers answered"
    return pss_mb(pid)
