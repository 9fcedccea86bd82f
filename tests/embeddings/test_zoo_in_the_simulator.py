"""Every supported model against PyG, through crashes and changes of shards.

It is not in `tests/simulator`, whose tests run twice and need no PyTorch.
"""

import logging

import pytest

from tests.embeddings import zoo
from tests.simulator.model_world import simulate_models


@pytest.mark.parametrize(
    "laps", [range(1), pytest.param(range(1, 11), marks=pytest.mark.soak)], ids=["once", "more"]
)
@pytest.mark.parametrize("name", zoo.NAMES)
def test_outputs_equal_pygs_on_the_whole_graph(name, laps, caplog):
    caplog.set_level(logging.CRITICAL, "helios")
    for lap in laps:
        seed = 5 * (lap * len(zoo.NAMES) + zoo.NAMES.index(name)) + 1  # every fifth seed has no faults
        assert simulate_models(seed, name)[f"{name} checked"] >= 3
