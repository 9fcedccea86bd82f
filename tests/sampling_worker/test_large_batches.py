"""A large batch is folded in parts."""

import numpy as np
import pytest

from helios.cluster import topics
from helios.kernels.priority import NEIGHBOR
from helios.kernels.rows import BODY
from helios.tables.rows import Rows
from helios.wire.messages import decode_samples
from tests.sampling_worker.lone import Lone

GRAPH = """
[graph]
name = "links"
partitions = 1
[vertices.Page]
[edges.Link]
from = "Page"
to = "Page"
kind = "%s"
[queries]
last = "g.V('Page').outV('Link').sample(1).by('TopK')"
"""


@pytest.mark.parametrize("kind", ["event", "state"])
def test_each_center_is_published_once_with_its_best_edge(kind):
    lone, edges = Lone(GRAPH % kind), np.arange(50_000)
    src = (1000 * np.random.default_rng(0).random(len(edges)) ** 3).astype(np.int64)
    lone.now_us = len(edges) * 10**6
    lone.add_edges("Link", src, edges, time=edges)
    values = [value for address, value in lone.sampler.prepare(0).outputs if address == topics.samples(1, 0)]
    runs = [Rows.of(run.words) for value in values for run in decode_samples(value)]
    rows = Rows.joined(runs)
    published = zip(rows.keys.tolist(), rows.words[rows.starts[:-1] + BODY + NEIGHBOR].tolist(), strict=True)
    newest = dict(zip(src.tolist(), edges.tolist(), strict=True))
    assert len(runs) > 1 and sorted(published) == sorted(newest.items())
