"""Latency with reads and writes each at a third of their peak, beside the same reads alone."""

import time
from functools import partial

import helios
from load_tests.bench.results import Results
from load_tests.bench.service import WRITE_BEHIND_S
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes

_CHECKPOINT_S = 61


def measure(stage: Stage, results: Results) -> None:
    service, seconds = stage.sqlite.fill(), stage.seconds
    stage.settle_shared()
    results.add("reads_per_s", reads_per_s := service.peak(seconds).per_s / 3)
    for _ in range(stage.repeats):
        results.add("quiet", service.at_rate(reads_per_s, seconds))
    writes_per_s = service.peak_ingest() / 3
    lead_s = 0.5 if stage.rough else WRITE_BEHIND_S  # until RocksDB is being written too
    long_s = 0 if stage.rough else _CHECKPOINT_S
    expected_s = lead_s + stage.repeats * (seconds + 0.5) + long_s
    with steady_writes(service, partial(helios.Client, service.url), writes_per_s, expected_s) as writing:
        time.sleep(lead_s)
        for _ in range(stage.repeats):
            results.add("writing", service.at_rate(reads_per_s, seconds))
        if long_s:
            results.add("writing_long", service.at_rate(reads_per_s, long_s))
    results.add_rate("writes_per_s", writing.per_s, writes_per_s)
