"""Two real ranks run this file once, over gloo on loopback, and the tests read what each of them saw."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helios.errors import InvalidInput
from tests.pyg.shop import ITEMS, USERS, shop_graph, torch

# isort: split
from helios.pyg import Loader

SEEDS = ITEMS[:3:-1][:17]
TIMES = 5 * np.arange(17) + 10


def pairs_loader(graph, **options):
    queries, seeds = {"user": "clicks", "item": "similar"}, {"user": USERS[:17], "item": SEEDS}
    return Loader(graph, queries, seeds, labels=TIMES + 1, time=TIMES, inputs={"now": TIMES}, **options)


def rows_of_pairs(loader):
    return [
        [
            int(batch.input_id[0]),
            batch["user"]["User"].n_id[0],
            batch["item"].n_id.tolist(),
            batch["item"].edge_time_us.tolist(),
            int(batch.y[0]),
            int(batch.inputs["now"][0]),
        ]
        for batch in loader
    ]


def run_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
    (own := folder / str(rank)).mkdir()
    graph, seen = shop_graph(own), {}

    def epochs(seeds, **options):
        torch.manual_seed(rank)
        loader = Loader(graph, "similar", seeds, batch_size=4, distributed=True, **options)
        return {"len": len(loader), "epochs": [[b.input_id.tolist() for b in loader] for _ in range(2)]}

    seen["plain"] = {count: epochs(SEEDS[:count]) for count in (0, 1, 16, 17)}
    seen["shuffled"], seen["again"] = epochs(SEEDS, shuffle=True), epochs(SEEDS, shuffle=True)
    seen["pairs"] = rows_of_pairs(pairs_loader(graph, batch_size=1, shuffle=True, distributed=True))
    torch.manual_seed(0)
    loaders = [
        Loader(
            graph,
            "similar",
            {"a": [0] * 3, "b": [1] * 3},
            negatives={"b": 9},
            distributed=True,
            num_workers=1,
        )
    ]
    torch.distributed.broadcast_object_list(loaders)  # so that both have the pickle of rank 0's
    (batch,) = loaders[0]
    seen["negatives"] = {"rows": batch.input_id.tolist(), "drawn": batch["b"].n_id[2:20].tolist()}
    seen["errors"] = []
    for query, seeds, shuffle in (
        ("similar", SEEDS[rank:], False),
        ("clicks", USERS[:: 1 - 2 * rank], False),
        ("similar", SEEDS, rank == 1),
    ):
        with pytest.raises(InvalidInput) as error:
            list(Loader(graph, query, seeds, shuffle=shuffle, distributed=True))
        seen["errors"].append(str(error.value))
    (own / "seen.json").write_text(json.dumps(seen))
    torch.distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("ranks"), Path(__file__).parents[2]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.pyg.test_distributed", folder]
    processes = [subprocess.Popen([*command, rank], cwd=root, env=env) for rank in "01"]
    try:
        assert [process.wait() for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [json.loads((folder / rank / "seen.json").read_text()) for rank in "01"]


def flat(batches):
    return [row for batch in batches for row in batch]


@pytest.mark.parametrize("count", [0, 1, 16, 17])
def test_shares_are_those_of_pytorchs_sampler(ranks, count):
    for rank, seen in enumerate(ranks):
        sampler = torch.utils.data.DistributedSampler(range(count), 2, rank, shuffle=False)
        expected = list(torch.utils.data.BatchSampler(sampler, 4, drop_last=False))
        assert seen["plain"][str(count)] == {"len": len(expected), "epochs": [expected] * 2}


def test_ranks_that_are_seeded_apart_agree_on_each_epochs_order(ranks):
    orders = [np.ravel([flat(seen["shuffled"]["epochs"][e]) for seen in ranks], "F").tolist() for e in (0, 1)]
    for order in orders:
        assert sorted(order[:17]) == list(range(17)) != order[:17]
        assert order[17:] == order[:1]
    assert orders[0] != orders[1]
    assert all(seen["again"] == seen["shuffled"] for seen in ranks)


def test_pairs_keep_their_samples_times_labels_and_inputs(ranks, tmp_path):
    alone = rows_of_pairs(pairs_loader(shop_graph(tmp_path), batch_size=1))
    shared = ranks[0]["pairs"] + ranks[1]["pairs"]
    assert len(shared) == 18 and {row[0] for row in shared} == set(range(17))
    assert shared == [alone[row[0]] for row in shared]


def test_ranks_with_one_seed_and_one_pickled_loader_have_their_own_pairs_and_negatives(ranks):
    first, second = (seen["negatives"] for seen in ranks)
    assert first["rows"] == [0, 2] + [0] * 9 + [2] * 9 and second["rows"] == [1, 0] + [1] * 9 + [0] * 9
    assert first["drawn"] != second["drawn"]


def test_every_rank_refuses_loaders_that_differ(ranks):
    errors = ranks[0]["errors"] + ranks[1]["errors"]
    assert len(errors) == 6 and all("ranks 0 and 1 differ" in error for error in errors)


if __name__ == "__main__":
    run_rank(int(sys.argv[2]), Path(sys.argv[1]))
