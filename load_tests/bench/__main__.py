"""Measures Helios beside its peers, and writes the tables and plots of docs/performance.md."""

import argparse
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from importlib import import_module
from pathlib import Path

from load_tests.bench import embeddings, headline, latency_plot, machine, report, sources, tables, traversals
from load_tests.bench.results import Results
from load_tests.bench.sections import live
from load_tests.bench.stage import Stage

SECTIONS = {
    **dict.fromkeys(headline.SECTIONS, ()),
    "ingest": ("sqlite", "kafka", "redis"),
    "kafka": ("kafka",),
    "serving": ("sqlite", "redis"),
    "database": ("sqlite",),
    "disk": ("sqlite",),
    "shapes": ("redis",),
    "mathoverflow": (),
    "workers": (),
    "startup": (),
    "kernels": (),
    "adjacency": (),
    "expiry": (),
    "offline": (),
    "ten_times": (),
    **dict.fromkeys(traversals.SECTIONS + embeddings.SECTIONS + sources.SECTIONS, ()),
}
"""What each shares with others, in the order of a run. Those that add edges come after those that check answers."""
_PARTS = {"traversals": traversals, "embeddings": embeddings, "sources": sources}
_QUICK_SECTIONS = ("live", "ingest", "kafka", "serving", "database", "disk", "startup", "kernels")
_QUICK_SCALE = 0.05


def main() -> int:
    options = _options()
    scale = options.scale or (_QUICK_SCALE if options.quick else 1.0)
    is_narrowed = bool(options.subjects or options.rates)
    is_full = scale == 1 and not options.quick and not is_narrowed
    saved = machine.ROOT / ".cache" / "bench"
    saved /= "" if is_full else f"{'quick' if options.quick else 'scale'}-{scale:g}"
    saved /= "narrowed" if is_narrowed else ""
    saved.mkdir(parents=True, exist_ok=True)
    chosen = options.only or (["live"] if is_narrowed else _QUICK_SECTIONS if options.quick else SECTIONS)
    names = [
        name for name in SECTIONS if name in chosen and name not in options.skip and not options.report_only
    ]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    with tempfile.TemporaryDirectory(prefix="helios-bench-") as folder:
        seconds = 1 if options.quick else 2
        stage = Stage(
            Path(folder),
            scale,
            seconds,
            options.repeats,
            options.quick,
            not options.no_kafka,
            subjects=options.subjects or live.SUBJECTS,
            rates=[int(rate) for rate in options.rates or live.RATES],
            readers=options.readers,
        )
        failed = _run(stage, names, saved)
    _report(saved, SECTIONS if options.report_only else names, is_full)
    if failed:
        print(f"These sections failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


def _report(folder: Path, names: Collection[str], is_full: bool) -> None:
    """Each part of the page is rewritten only if one of its sections ran, and all of them are saved."""

    def read(part: Collection[str]) -> dict[str, Results]:
        paths = [folder / f"{name}.json" for name in part] if set(part) & set(names) else []
        return {path.stem: Results.read(path) for path in paths if path.exists()}

    apart = [name for part in (headline, *_PARTS.values()) for name in part.SECTIONS]
    other_names = [name for name in SECTIONS if name not in apart]
    leading, others = read(headline.SECTIONS), read(other_names)
    print(headline.markdown(leading))
    for name, part in _PARTS.items():
        print(text := part.markdown(saved := read(part.SECTIONS)))
        if is_full and len(saved) == len(part.SECTIONS):
            report.write_part(name, saved, text)
    print(tables.markdown(others), *tables.missed_targets(leading | others), sep="\n")
    if "live" in leading:
        latency_plot.draw(leading["live"], folder / "latency.svg")
    if is_full and len(leading) == len(headline.SECTIONS):
        report.write_headline(leading)
    if is_full and len(others) == len(other_names) and not any(each.failed for each in others.values()):
        report.write_others(others)


def _run(stage: Stage, names: list[str], saved: Path) -> list[str]:
    failed = []
    try:
        for place, name in enumerate(names):
            print(f"{name} (load average {os.getloadavg()[0]:.1f})", file=sys.stderr, flush=True)
            results = Results(
                machine=machine.describe(), commit=machine.commit(), date=time.strftime("%Y-%m-%d")
            )
            started_s = time.monotonic()
            with results.attempt("the section"):
                stage.keep_only({shared for later in names[place:] for shared in SECTIONS[later]})
                import_module(f"load_tests.bench.sections.{name}").measure(stage, results)
            if results.failed:
                failed.append(name)
                stage.keep_only(())  # what it shared may be in any state
            results.taken_s = time.monotonic() - started_s
            results.save(saved / f"{name}.json")
            _show(results)
    finally:
        stage.keep_only(())
    return failed


def _show(results: Results) -> None:
    lines = [f"{name:44} {'  '.join(f'{run:,.2f}' for run in runs)}" for name, runs in results.runs.items()]
    for line in [*lines, *results.problems, f"took {results.taken_s:.0f} s"]:
        print(f"  {line}", file=sys.stderr, flush=True)


def _options() -> argparse.Namespace:
    def some_of(known: Collection[str]) -> Callable[[str], list[str]]:
        def names(text: str) -> list[str]:
            if unknown := set(text.split(",")) - set(known):
                raise argparse.ArgumentTypeError(f"there is no {min(unknown)!r}, only {', '.join(known)}")
            return text.split(",")

        return names

    sections, rates = some_of(SECTIONS), [str(rate) for rate in live.RATES]
    parser = argparse.ArgumentParser("python -m load_tests.bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="the main sections, small and rough; leaves the docs"
    )
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument("--only", type=sections, metavar="A,B", help=f"any of {', '.join(SECTIONS)}")
    parts = {"headline": headline} | _PARTS
    for flag, part in ((f"--{name}", module.SECTIONS) for name, module in parts.items()):
        chosen.add_argument(
            flag, dest="only", action="store_const", const=part, help=f"only {', '.join(part)}"
        )
    for flag, known in (("--subjects", live.SUBJECTS), ("--rates", rates)):
        about = f"narrows live to any of {', '.join(known)}; leaves the docs"
        parser.add_argument(flag, type=some_of(known), metavar="A,B", help=about)
    parser.add_argument(
        "--readers",
        type=int,
        choices=range(1, 65),
        metavar="N",
        help="for live; by default as many as `helios serve` starts",
    )
    parser.add_argument("--skip", type=sections, metavar="A,B", default=[], help="sections to leave out")
    parser.add_argument("--scale", type=float, help="1 is the full size; any other leaves the docs")
    parser.add_argument(
        "--repeats", type=int, default=3, choices=range(1, 100), metavar="N", help="default 3"
    )
    parser.add_argument("--no-kafka", action="store_true", help="start no broker")
    parser.add_argument("--report-only", action="store_true", help="report what earlier runs saved")
    options = parser.parse_args()
    if options.scale is not None and not options.scale >= 0.001:
        parser.error("--scale must be at least 0.001")
    return options


if __name__ == "__main__":
    sys.exit(main())
