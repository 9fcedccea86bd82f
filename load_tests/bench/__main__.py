"""Measures Helios beside its peers, and writes the tables and plots of docs/performance.md."""

import argparse
import os
import signal
import sys
import tempfile
import time
import traceback
from importlib import import_module
from pathlib import Path

from load_tests.bench import machine, report, tables
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

SECTIONS = {
    "ingest": ("sqlite", "kafka", "redis"),
    "kafka": ("kafka",),
    "serving": ("sqlite", "redis"),
    "database": ("sqlite",),
    "mixed": ("sqlite",),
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
}
"""What each shares with others, in the order of a run. Those that add edges come after those that check answers."""
_QUICK_SECTIONS = ("ingest", "kafka", "serving", "database", "mixed", "disk", "startup", "kernels")
_QUICK_SCALE = 0.05


def main() -> int:
    options = _options()
    scale = options.scale or (_QUICK_SCALE if options.quick else 1.0)
    is_full = scale == 1 and not options.quick
    saved = machine.ROOT / ".cache" / "bench"
    saved /= "" if is_full else f"{'quick' if options.quick else 'scale'}-{scale:g}"
    saved.mkdir(parents=True, exist_ok=True)
    chosen = options.only or (_QUICK_SECTIONS if options.quick else SECTIONS)
    names = [
        name for name in SECTIONS if name in chosen and name not in options.skip and not options.report_only
    ]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    with tempfile.TemporaryDirectory(prefix="helios-bench-") as folder:
        seconds = 1 if options.quick else 2
        stage = Stage(Path(folder), scale, seconds, options.repeats, options.quick, not options.no_kafka)
        failed = _run(stage, names, saved)
    saved_results = {path.stem: Results.read(path) for path in saved.glob("*.json")}
    print(tables.markdown(saved_results), *tables.missed_targets(saved_results), sep="\n")
    if is_full and saved_results.keys() >= SECTIONS.keys() and not failed:
        report.write_docs(saved_results)
    if failed:
        print(f"These sections failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


def _run(stage: Stage, names: list[str], saved: Path) -> list[str]:
    failed = []
    try:
        for place, name in enumerate(names):
            print(f"{name} (load average {os.getloadavg()[0]:.1f})", file=sys.stderr, flush=True)
            results = Results(
                machine=machine.describe(), commit=machine.commit(), date=time.strftime("%Y-%m-%d")
            )
            started_s = time.monotonic()
            try:
                stage.keep_only({shared for later in names[place:] for shared in SECTIONS[later]})
                import_module(f"load_tests.bench.sections.{name}").measure(stage, results)
            except machine.Missing as reason:
                results.problems.append(str(reason))
            except Exception as error:
                traceback.print_exc()
                results.problems.append(f"failed with {type(error).__name__}: {str(error)[:200]}")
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
    def sections(text: str) -> list[str]:
        if unknown := set(text.split(",")) - SECTIONS.keys():
            raise argparse.ArgumentTypeError(f"no section {min(unknown)!r}; there are {', '.join(SECTIONS)}")
        return text.split(",")

    parser = argparse.ArgumentParser("python -m load_tests.bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="the main sections, small and rough; leaves the docs"
    )
    parser.add_argument("--only", type=sections, metavar="A,B", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--skip", type=sections, metavar="A,B", default=[], help="sections to leave out")
    parser.add_argument("--scale", type=float, help="1 is 10 million edges; any other leaves the docs")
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
