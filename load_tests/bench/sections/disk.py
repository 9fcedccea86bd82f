"""Answers a second when nine tenths of the cache is only in RocksDB, beside all of it in memory."""

from load_tests.bench.graphs import HEADLINE
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

_CHECKED_SEEDS = range(50)


def measure(stage: Stage, results: Results) -> None:
    service = stage.sqlite.fill()
    stage.settle(service)
    answers = [service.answer(seed, HEADLINE) for seed in _CHECKED_SEEDS]
    for _ in range(stage.repeats):
        results.add("memory", service.peak(stage.seconds))
    results.add("budget_mb", budget_mb := max(1, round(service.metric("cache_bytes") / 10 / 2**20)))
    service.stop()
    service.start("--cache-mb", budget_mb)
    assert answers == [service.answer(seed, HEADLINE) for seed in _CHECKED_SEEDS], "the answers changed"
    for _ in range(stage.repeats):
        results.add("disk", service.peak(stage.seconds))
        results.add("cache_mb", service.metric("cache_bytes") / 2**20)
