"""The pages link to what exists, and the benchmark tables have the form that `make bench` writes."""

import csv
import re
from pathlib import Path

import pytest

from load_tests.bench.results import Results

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)(.*?)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_benchmark_tables_have_the_generators_headings_and_labels():
    pytest.importorskip("psutil")
    from load_tests.bench import tables

    saved = {}
    with (ROOT / "load_tests/bench/comparisons.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            results = saved.setdefault(row["section"], Results())
            for name in filter(None, (row["ours"], row["theirs"])):
                results.add(name, 1)

    def rows_without_figures(markdown):
        rows = [line.split("|") for line in markdown.splitlines() if line.startswith("|")]
        return {tuple(re.sub(r"^ [\d,.]+×? $", "", cell) for cell in row) for row in rows}

    shown = re.search(r"measured: begin(.*?)### Query shapes", prose(ROOT / "docs/performance.md"), re.S)[1]
    assert rows_without_figures(shown) <= rows_without_figures(tables.markdown(saved))
