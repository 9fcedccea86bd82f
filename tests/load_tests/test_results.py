from load_tests.bench.arrivals import Latencies
from load_tests.bench.results import Results


def test_a_figure_is_the_median_of_its_own_runs_also_after_saving(tmp_path):
    results = Results()
    for p50_ms in (1, 90, 2):
        results.add("read", {"idle": Latencies(p50_ms, 10 * p50_ms)})
    results.save(tmp_path / "results.json")
    read = Results.read(tmp_path / "results.json")
    assert [read.median(f"read.idle.{name}") for name in ("p50_ms", "p99_ms", "other")] == [2, 20, None]


def test_a_load_that_fell_short_is_a_problem():
    results = Results()
    results.add_rate("kept_up", 950, 1000)
    results.add_rate("fell_short", 850, 1000)
    assert results.problems == ["fell_short reached 850 of the 1,000 that were due"]
