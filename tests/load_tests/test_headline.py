"""The headline workload's part of docs/performance.md, written from made-up figures into a copy of the page."""

import csv
import shutil

import pytest

from load_tests.bench import __main__ as bench
from load_tests.bench import headline, report
from load_tests.bench.machine import ROOT
from load_tests.bench.results import Results


@pytest.fixture
def saved():
    """Every figure that a row needs is 1."""
    found = {name: Results() for name in headline.SECTIONS}
    found["live"].details = {"vertices": {"User": 5}, "edges": 7, "readers": None}
    with (ROOT / "load_tests/bench/comparisons.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["section"] in found:
                found[row["section"]].runs |= {row["ours"]: [1], row["theirs"]: [1]}
    return found


@pytest.fixture
def page(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    (tmp_path / "images").mkdir()
    monkeypatch.setattr(report, "_PAGE", tmp_path / "performance.md")
    return shutil.copy(ROOT / "docs/performance.md", tmp_path / "performance.md")


def write(saved, page, is_full=True):
    for name, results in saved.items():
        results.save(page.parent / f"{name}.json")
    bench._report(page.parent, headline.SECTIONS, is_full)
    return page.read_text()


def outside(text):
    return text.partition("<!-- headline: begin -->")[0], text.partition("<!-- headline: end -->")[2]


def test_a_row_says_whether_its_target_is_met(saved):
    assert "| 1 | One reader | 1 | 1× | ≤ 1.2×, met |" in headline.markdown(saved)
    saved["readers_memory"].runs["4.graph_mb"] = [2]
    assert "| 2 | One reader | 1 | 2× | ≤ 1.2×, **missed** |" in headline.markdown(saved)


def test_the_rest_of_the_page_stays_as_it_is_and_a_failed_section_loses_only_its_row(saved, page):
    before = page.read_text()
    saved["other_shard"] = Results(failed=True, problems=["it broke"])
    after = write(saved, page)
    assert outside(after) == outside(before)
    assert "| One reader |" in after and "- other_shard: it broke" in after
    assert "The shard's own seed" not in after
    assert [path.name for path in (page.parent / "images").iterdir()] == ["latency.svg"]


def test_a_small_or_narrowed_run_leaves_the_page(saved, page):
    before = page.read_text()
    assert write(saved, page, is_full=False) == before


def test_the_plot_says_who_fell_behind_the_writes(saved, page):
    saved["live"].runs |= {"redis.150000.applied_per_s": [80_000], "sqlite.150000.applied_per_s": [149_000]}
    write(saved, page)
    plot = (page.parent / "images/latency.svg").read_text()
    assert "Redis took 80,000 of 150,000" in plot and "SQLite took" not in plot
