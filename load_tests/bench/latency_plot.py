"""The headline plot: the latency of a read against the rate of writes."""

from pathlib import Path
from typing import Any

from load_tests.bench import headline
from load_tests.bench.drawing import INK, OURS, OURS_TOO, THEIRS, drawing
from load_tests.bench.results import KEPT_UP, Results
from load_tests.bench.sections.live import RATES, READS_PER_S
from load_tests.bench.tables import number

_LOOKS = {"sqlite": (OURS, "o"), "kafka": (OURS_TOO, "s"), "redis": (THEIRS, "D")}
_PANELS = {"Median": "p50_ms", "P99": "p99_ms"}


def draw(live: Results, path: Path) -> None:
    with drawing(path, 10, 3.8) as figure:
        panels = figure.subplots(1, len(_PANELS), sharey=True)
        for axes, (title, field) in zip(panels, _PANELS.items(), strict=True):
            axes.set(title=f"{title} at {READS_PER_S:,} reads a second", yscale="log", frame_on=False)
            axes.set(xlabel="Edges written a second", xlim=(-0.3, len(RATES) - 0.7))
            axes.set_xticks(range(len(RATES)), [f"{rate:,}" for rate in RATES])
            axes.yaxis.get_major_locator().set_params(subs=(1, 3))
            axes.yaxis.set_major_formatter(lambda value, _: number(value))
            axes.tick_params(which="both", length=0, labelleft=True)
            axes.tick_params(which="minor", labelleft=False)
            axes.grid(axis="y", alpha=0.3)
            for name in _LOOKS:
                _line(axes, live, name, field)
        low, high = panels[0].get_ylim()
        panels[0].set(ylabel="Milliseconds", ylim=(min(low, 0.1), max(high, 10)))
        for shortfall in _shortfalls(live):
            panels[0].plot([], "o", color=INK, fillstyle="none", label=shortfall)
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)


def _line(axes: Any, live: Results, name: str, field: str) -> None:
    color, marker = _LOOKS[name]
    latencies = [live.median(f"{name}.{rate}.read.{field}") or float("nan") for rate in RATES]
    kept_up = [place for place, rate in enumerate(RATES) if not _fell_behind(live, name, rate)]
    axes.plot(
        latencies, color=color, marker=marker, markersize=7, markevery=kept_up, label=headline.NAMES[name]
    )
    axes.plot(latencies, color=color, marker=marker, markersize=7, fillstyle="none", linestyle="")


def _fell_behind(live: Results, name: str, rate: int) -> bool:
    applied = live.median(f"{name}.{rate}.applied_per_s")
    return applied is not None and applied < KEPT_UP * rate


def _shortfalls(live: Results) -> list[str]:
    return [
        f"{headline.NAMES[name]} took {number(live.median(f'{name}.{rate}.applied_per_s'))} of {rate:,} edges"
        for name in _LOOKS
        for rate in RATES
        if _fell_behind(live, name, rate)
    ]
