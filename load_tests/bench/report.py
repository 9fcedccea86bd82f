"""Writes the measured parts of docs/performance.md, and their plots."""

import re

from load_tests.bench import headline, latency_plot, tables
from load_tests.bench.drawing import OURS, THEIRS, drawing
from load_tests.bench.machine import ROOT

_PAGE = ROOT / "docs" / "performance.md"
_PLOT = "images/performance.svg"
_LATENCY_PLOT = "images/latency.svg"
_PANELS = {
    "Answers a second, one process": {
        "Helios": ("serving", "helios.per_s"),
        "Bare ASGI, same bytes": ("serving", "floor.per_s"),
        "Redis with Lua": ("serving", "redis.per_s"),
        "LadybugDB": ("database", "ladybug.per_s"),
    },
    "Edges a second": {
        "Helios, one sampler alone": ("ingest", "sampler.per_s"),
        "Helios to visible, SQLite": ("ingest", "sqlite.per_s"),
        "Helios to visible, Kafka": ("ingest", "kafka.per_s"),
        "Redis ZADD, pipelined": ("ingest", "redis.per_s"),
    },
}


def write_headline(saved: tables.Saved) -> None:
    latency_plot.draw(saved["live"], _PAGE.parent / _LATENCY_PLOT)
    plot = f"![Latency of a read against the rate of writes, for Helios and Redis]({_LATENCY_PLOT})"
    _replace(
        "headline", f"{plot}\n\n{_taken(saved)} {headline.setup(saved['live'])}\n\n{headline.markdown(saved)}"
    )


def write_part(part: str, saved: tables.Saved, text: str) -> None:
    _replace(part, f"{_taken(saved)}\n\n{text}")


def write_others(saved: tables.Saved) -> None:
    _plot(saved)
    _replace("measured", f"{_taken(saved)}\n\n![Rates beside the peers]({_PLOT})\n\n{tables.markdown(saved)}")


def _taken(saved: tables.Saved) -> str:
    newest = max(saved.values(), key=lambda results: results.date)
    return f"Measured on {newest.date} with {newest.machine}."


def _replace(part: str, text: str) -> None:
    between = re.compile(f"(<!-- {part}: begin -->\n).*(<!-- {part}: end -->)", re.DOTALL)
    page, count = between.subn(lambda found: found[1] + text + found[2], _PAGE.read_text(encoding="utf-8"))
    if not count:
        raise RuntimeError(
            f"{_PAGE} has lost its `{part}` markers; put them back, and run with --report-only"
        )
    _PAGE.write_text(page, encoding="utf-8")


def _plot(saved: tables.Saved) -> None:
    with drawing(_PAGE.parent / _PLOT, 10, 2.2) as figure:
        for axes, (title, bars) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True):
            rates = [saved[section].median(name) or 0 for section, name in bars.values()]
            colors = [OURS if label.startswith("Helios") else THEIRS for label in bars]
            axes.bar_label(axes.barh(list(bars), rates, color=colors), fmt=tables.number, padding=4)
            axes.set(title=title, xticks=[], xlim=(0, 1.3 * max(rates)), frame_on=False)
            axes.tick_params(length=0)
            axes.invert_yaxis()
