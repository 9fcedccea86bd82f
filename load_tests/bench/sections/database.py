"""Answers a second beside a graph database."""

from load_tests.bench.peers.answers import check_same
from load_tests.bench.peers.graph_database import Ladybug
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage


def measure(stage: Stage, results: Results) -> None:
    with stage.scratch() as folder, Ladybug(folder, stage.graph) as database:
        service = stage.sqlite.fill()
        stage.settle(service)
        results.add("ladybug.load_per_s", database.load())
        database.tune(stage.seconds / 4)
        results.details["setup"] = database.setup._asdict()
        check_same(service, database, count=10)
        for _ in range(stage.repeats):
            results.add("helios", service.peak(stage.seconds))
            results.add("ladybug.per_s", database.peak(stage.seconds))
