"""The time from `helios serve` to the first visible write, with no compiled kernels, beside an earlier commit.

python -m load_tests.cold_start [--beside COMMIT] [--repeats N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import helios
from load_tests.bench.machine import ROOT

_SHOP = """
[graph]
name = "shop"
[vertices]
User = { id = "string", features = { age = "float32" } }
Item = { features = { embedding = "float32[2]", category = "int64" } }
[edges]
Click = { from = "User", to = "Item", features = { dwell = "float32" } }
CoPurchase = { from = "Item", to = "Item", directed = false }
Follows = { from = "User", to = "User", kind = "state" }
[queries]
"""
# Each case's query, and a path along it from the user "a".
_CASES = {
    "State edges are sampled": (
        "g.V('User').outV('Follows').sample(10).outV('Click').sample(25)",
        [("Follows", "a", "b"), ("Click", "b", 1)],
    ),
    "State edges are only declared": (
        "g.V('User').outV('Click').sample(25).outV('CoPurchase').sample(10).by('TopK')",
        [("Click", "a", 1), ("CoPurchase", 1, 2)],
    ),
}


def first_write_s(source: Path, query: str, path: list[tuple]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shop.toml").write_text(f'{_SHOP}q = "{query}"\n')
        environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": f"{folder}/kernels"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        program = "from helios.cli.main import main; main()"
        command = [sys.executable, "-c", program, "serve", "shop.toml", "--port", "0"]
        started_s = time.perf_counter()
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
        ) as serve:
            try:
                with helios.Client(serve.stdout.readline().split()[-1], timeout_s=300) as client:
                    for edge, src, dst in path:
                        client.add_edges(edge, [src], [dst])
                    client.barrier(timeout_s=300)
                    hops = client.sample("q", ["a"]).hops
                    taken_s = time.perf_counter() - started_s
            finally:
                serve.terminate()
        assert [len(hop.weight) for hop in hops] == [1, 1], "the writes do not show"
        return taken_s


def main(commit: str, repeats: int) -> None:
    print(f"| Graph | {commit} (s) | Now (s) | Ratio |\n| --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        sources = (Path(earlier), ROOT)
        for source in sources:  # so that neither pays for Python's own compiler
            subprocess.run([sys.executable, "-m", "compileall", "-q", "-x", r"/\.", source], check=True)
        for name, case in _CASES.items():
            pairs = [[first_write_s(source, *case) for source in sources] for _ in range(repeats)]
            before_s, now_s = map(statistics.median, zip(*pairs, strict=True))
            print(f"| {name} | {before_s:.1f} | {now_s:.1f} | {now_s / before_s:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", default="009d898", help="the commit to compare with")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    main(arguments.beside, arguments.repeats)
