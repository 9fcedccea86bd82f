"""Walks from a saved graph, with no more than a quarter of it in memory."""

import gc
import itertools
import os
import time
from functools import partial
from pathlib import Path

import numpy as np

import helios
from helios.walks import Walks
from load_tests.bench import embedded
from load_tests.bench.machine import Missing, own_bytes, own_process
from load_tests.bench.page_cache import MappedFiles
from load_tests.bench.results import Results
from load_tests.bench.sections import walks
from load_tests.bench.stage import Stage

_BATCH = 100
_CHECKED = np.arange(100)


def measure(stage: Stage, results: Results) -> None:
    source = stage.graph
    graph = embedded.new_graph({"trail": embedded.walk_query("Random", source.edge_count)})
    embedded.add(graph, embedded.joined(source.edges()))
    expected = graph.walks("trail", _CHECKED)
    with stage.scratch() as folder, own_process() as process:
        graph.save(folder / "saved")
        os.sync()  # a page that has not been written cannot be evicted
        arguments = folder / "saved", expected, source.seed_count, stage.seconds, stage.repeats
        for run in process.submit(_runs, *arguments).result():
            results.add("mapped", run)
    peak_mb, cap_mb = max(results.runs["mapped.capped.peak_mb"]), results.median("mapped.cap_mb")
    if peak_mb > cap_mb:
        results.problems.append(
            f"the capped walks held {peak_mb:.0f} MiB, over their cap of {cap_mb:.0f} MiB"
        )


def _runs(folder: Path, expected: Walks, vertices: int, seconds: float, repeats: int) -> list[dict]:
    embedded.check_same_walks(
        helios.Graph.open(folder).walks("trail", _CHECKED), expected
    )  # loads the kernels
    gc.collect()  # unmaps that graph
    heap_before = own_bytes("RssAnon")
    graph = helios.Graph.open(folder)
    files, random, runs = MappedFiles(folder), np.random.default_rng(10), []
    cap = files.nbytes / 4
    for repeat in range(repeats):
        batches = list(random.integers(vertices, size=(5_000, _BATCH)))
        capped = _capped(graph, files, batches, cap, heap_before, seconds)
        embedded.check_same_walks(graph.walks("trail", _CHECKED), expected)
        for path in filter(Path.is_file, folder.rglob("*")):
            path.read_bytes()
        graph.walks("trail", np.arange(vertices))  # maps the pages in
        cached = walks.run(partial(graph.walks, "trail"), batches, repeat << 32)
        runs.append(
            {"size_mb": files.nbytes / 2**20, "cap_mb": cap / 2**20, "capped": capped, "cached": cached}
        )
    return runs


def _capped(
    graph: helios.Graph,
    files: MappedFiles,
    batches: list[np.ndarray],
    cap: float,
    heap_before: int,
    seconds: float,
) -> dict[str, float]:
    """Evicts everything whenever one more call could pass the cap. Only the calls are timed."""

    def held() -> int:
        return files.cached_bytes() + max(0, own_bytes("RssAnon") - heap_before)

    files.evict()
    if files.cached_bytes() > cap / 2:
        raise Missing("the saved graph's pages cannot be evicted; set TMPDIR to a folder on a disk")
    now = peak = held()
    steps, growth, taken_s, deadline_s = 0, 0, 0.0, time.perf_counter() + seconds
    for salt, seeds in enumerate(itertools.cycle(batches)):
        started_s = time.perf_counter()
        steps += embedded.steps(graph.walks("trail", seeds, salt=salt))
        taken_s += time.perf_counter() - started_s
        before, now = now, held()
        peak, growth = max(peak, now), max(growth, now - before)
        if now + growth > cap:
            files.evict()
            now = held()
        if time.perf_counter() > deadline_s:
            break
    return {"steps_per_s": steps / taken_s, "peak_mb": peak / 2**20}
