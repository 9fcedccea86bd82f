from load_tests.bench.arrivals import Latencies
from load_tests.bench.machine import Missing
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


def test_a_failure_drops_only_its_own_figures():
    results = Results()
    results.add("before", 1)
    with results.attempt("reading"), results.only_if_sound():
        results.add("unsound", 2)
        raise AssertionError("wrong\nanswers")
    results.add("after", 3)
    assert list(results.runs) == ["before", "after"]
    assert results.failed and results.problems == ["reading failed with AssertionError: wrong answers"]


def test_a_missing_tool_is_a_problem_and_no_failure():
    results = Results()
    with results.attempt("reading"):
        raise Missing("no wrk")
    assert not results.failed and results.problems == ["no wrk"]
