import logging
import os
from collections import Counter

import pytest

from tests.simulator.model_world import simulate_models
from tests.simulator.world import simulate

SEEDS = int(os.environ.get("HELIOS_SIMULATOR_SEEDS", "100"))
_MOST_SEEDS = 1000


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.CRITICAL, "helios")


@pytest.mark.timeout(1800)
def test_every_answer_and_every_cache_equals_the_oracle_through_every_fault():
    seen = sum((simulate(seed) for seed in range(SEEDS)), Counter())
    expected = {
        *("crash before commit", "crash after commit", "outage before commit", "outage after commit"),
        *("crash amid a checkpoint", "crash amid a backfill", "zombie's commit fenced", "checkpoints lost"),
        *("disk lost", "turn amid a resend", "answer from disk", "reshard", "query changed", "feature added"),
        *(
            "patch",
            "patch in a replay",
            "clock jump",
            "crash amid an expiry",
            "history trimmed",
            "install refused",
        ),
        *("read between barriers", "read with rows pending", "read at its limit", "read refused"),
        *(f"{kind} checked at {shards} graph shards" for kind in ("walks", "ppr") for shards in (1, 2, 3)),
        *("graph worker used its snapshot", "graph worker read all history", "snapshot damaged"),
        *("graph store built beside another", "graph reshard", "live traversal checked"),
        *(
            "traversal between barriers",
            "traversal checked after a restart",
            "traversal checked after a rebuild",
            "traversal checked as of the past",
        ),
        *(f"has on {field} mattered" for field in ("a weight", "a number", "values", "buckets")),
        *("last mattered with a ttl", "last mattered with no ttl", "live filter mattered"),
        *("state edge entered a filter", "state edge left a filter", "edge feature missing"),
        *(
            f"{kind} category by {way} answered"
            for kind in ("vertex", "edge")
            for way in ("values", "buckets")
        ),
        *("text answered as 0", "text got its number later"),
    }
    assert seen["queries checked"] > 2 * SEEDS
    if SEEDS >= 100:
        # Some come once in a hundred seeds, and any change to the roles moves them to others.
        for seed in range(SEEDS, _MOST_SEEDS):
            if expected <= (+seen).keys():
                break
            seen += simulate(seed)
        assert expected <= (+seen).keys()


def test_a_seed_replays_exactly():
    assert simulate(7) == simulate(7)


def test_a_seed_with_models_replays_exactly():
    assert simulate_models(7, "random") == simulate_models(7, "random")


@pytest.mark.parametrize("seeds", [SEEDS // 8, pytest.param(500, marks=pytest.mark.soak)])
@pytest.mark.timeout(1800)
def test_the_outputs_of_random_models_equal_their_definition_through_every_fault(seeds):
    seen = sum((simulate_models(seed, "random") for seed in range(seeds)), Counter())
    assert seen["random model checked"] > 3 * seeds
    expected = {
        *(f"outputs checked at {shards} graph shards" for shards in (1, 2, 3)),
        *(
            "outputs checked again",
            "absent vertex checked",
            "model replaced",
            "model removed",
            "graph reshard",
        ),
        *("reply between shards lost", "question or reply delayed", "shard asked another replica"),
        *(
            "snapshot damaged",
            "feature added",
            "type added",
            "value listed",
            "clock jump",
            "shards fell back on a slow replica",
        ),
    }
    assert seeds < 100 or expected <= (+seen).keys()
