"""Does a file ten times as large take ten times as long to read, in the same memory?

    python load_tests/load_scaling.py [--rows 1000000]

Each file is read into checked batches by a process of its own. Nothing is sent to a server.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from helios.files.load import Load
from helios.graph_file import parse_graph_file

GRAPH = """
[graph]
name = "scaling"
[vertices.Node]
[edges.Link]
from = "Node"
to = "Node"
"""
FORMS = ["numbers.csv", "dates.csv", "numbers.parquet", "flat.jsonl"]
PART_ROWS = 100_000


def part(dates: bool) -> pa.Table:
    generator = np.random.default_rng(0)
    ends = generator.integers(0, 10**7, (2, PART_ROWS))
    times = generator.integers(1_600_000_000, 1_700_000_000, PART_ROWS)
    weights = generator.random(PART_ROWS).round(3)
    return pa.table(
        {"src": ends[0], "dst": ends[1], "time": times.astype("M8[s]") if dates else times, "weight": weights}
    )


def write(path: Path, parts: int) -> None:
    table = part(dates=path.name.startswith("dates"))
    if path.suffix == ".jsonl":
        text = "".join(json.dumps(row) + "\n" for row in table.to_pylist())
        with path.open("w") as file:
            file.writelines([text] * parts)
        return
    new_writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with new_writer(path, table.schema) as writer:
        for _ in range(parts):
            writer.write_table(table)


def read(path: str) -> None:
    schema = parse_graph_file(GRAPH).schema
    next(iter(Load(path, schema, {"edge": "Link"})))  # the first batch pays for lazy imports
    started, started_cpu = time.perf_counter(), time.process_time()
    rows = sum(map(len, Load(path, schema, {"edge": "Link"})))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(json.dumps([rows, time.perf_counter() - started, time.process_time() - started_cpu, peak_mb]))


def in_own_process(*arguments: object) -> str:
    """Writing too, since a child's peak memory starts from its parent's."""
    return subprocess.check_output([sys.executable, __file__, *map(str, arguments)], text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the smaller file")
    parser.add_argument("--read", help=argparse.SUPPRESS)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        return read(arguments.read)
    if arguments.write:
        return write(arguments.write, max(1, arguments.rows // PART_ROWS))
    print(f"{'file':16} {'rows':>11} {'wall s':>7} {'CPU s':>7} {'M rows/CPU s':>13} {'peak MB':>8}")
    for form in FORMS:
        for size in (arguments.rows, 10 * arguments.rows):
            with tempfile.TemporaryDirectory() as folder:
                in_own_process("--write", Path(folder, form), "--rows", size)
                rows, wall_s, cpu_s, peak_mb = json.loads(in_own_process("--read", Path(folder, form)))
            print(
                f"{form:16} {rows:11,} {wall_s:7.2f} {cpu_s:7.2f} {rows / cpu_s / 1e6:13.1f} {peak_mb:8.0f}"
            )


if __name__ == "__main__":
    main()
