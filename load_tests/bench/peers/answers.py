"""One form for everyone's answers, so that a peer is timed only once it is shown to do the same work."""

from typing import Any, NamedTuple

import numpy as np

from load_tests.bench.graphs import HEADLINE, Query


class Answer(NamedTuple):
    hops: list[list[tuple[int, int, int]]]
    """Each hop's (center, neighbor, time), sorted."""
    features: dict[tuple[str, int], bytes]


def check_same(service: Any, peer: Any, query: Query = HEADLINE, count: int = 20) -> None:
    """Tries the biggest hub and some random seeds."""
    graph = service.graph
    hub = int(np.bincount(next(graph.edges()).src).argmax())
    for seed in [hub, *np.random.default_rng(4).integers(graph.seed_count, size=count).tolist()]:
        ours, theirs = service.answer(seed, query), peer.answer(seed, query)
        if ours != theirs:
            part = "edges" if ours.hops != theirs.hops else "features"
            raise AssertionError(
                f"{type(peer).__name__} and {service.title} give seed {seed} other {part} for {query.name}"
            )
