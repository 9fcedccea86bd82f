"""Writes the measured part of docs/performance.md, and its plot."""

import re

from load_tests.bench import tables
from load_tests.bench.machine import ROOT

_PAGE = ROOT / "docs" / "performance.md"
_PLOT = "images/performance.svg"
_MEASURED = re.compile(r"(<!-- measured: begin -->\n).*(<!-- measured: end -->)", re.DOTALL)
_OURS, _THEIRS, _INK = "#e8871e", "#8b97a6", "#768390"  # legible on light and on dark pages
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


def write_docs(saved: tables.Saved) -> None:
    newest = max(saved.values(), key=lambda results: results.date)
    measured = f"Measured on {newest.date} with {newest.machine}.\n\n![Rates beside the peers]({_PLOT})\n\n"
    measured += tables.markdown(saved)
    page = _MEASURED.sub(lambda found: found[1] + measured + found[2], _PAGE.read_text(encoding="utf-8"))
    _PAGE.write_text(page, encoding="utf-8")
    _plot(saved)


def _plot(saved: tables.Saved) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    style = dict.fromkeys(("text.color", "ytick.color"), _INK) | {"svg.fonttype": "none", "svg.hashsalt": ""}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(10, 2.2), layout="constrained")
        for axes, (title, bars) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True):
            rates = [saved[section].median(name) or 0 for section, name in bars.values()]
            colors = [_OURS if label.startswith("Helios") else _THEIRS for label in bars]
            axes.bar_label(axes.barh(list(bars), rates, color=colors), fmt=tables.number, padding=4)
            axes.set(title=title, xticks=[], xlim=(0, 1.3 * max(rates)), frame_on=False)
            axes.tick_params(length=0)
            axes.invert_yaxis()
        figure.savefig(_PAGE.parent / _PLOT, transparent=True, metadata={"Date": None, "Creator": None})
