"""009d898 gave a model an edge once for each hop that sampled it. Its models must go on getting that."""

import inspect
import pickle

import numpy as np
import pytest

from helios.cli.printing import sample_tree
from helios.models.tensors import graph_arrays
from tests.offline.graphs import graph_of
from tests.pyg.shop import ITEMS, TEXT, USERS, fill
from tests.pyg.test_export import served
from tests.upgrades.releases import Release

COMMIT = "009d898"
BRANCHES = (
    "g.V('User').alias('a').outV('Pays').sample(4).outV('Pays').sample(4).outV('Click').sample(2)"
    ".select('a').outV('Pays').sample(3).by('TopK')"
)
SEEDS = {"similar": ITEMS, "branches": USERS}
EXPORT = """
import os, pickle, numpy as np, torch
from helios.models.tensors import graph_arrays
from helios.pyg import Loader, export_onnx

class Sums(torch.nn.Module):
    def forward(self, x, edge_index):
        for _ in range(2):
            x = x.scatter_add(0, edge_index[1, :, None].expand(-1, 3), x[edge_index[0]])
        return x

os.chdir(sys.argv[1])
ITEMS, USERS = SEEDS.values()
graph = fill(helios.Graph("graph.toml"))
loader = Loader(graph, "similar", ITEMS)
export_onnx(Sums(), loader, "m.onnx")
(batch,) = loader
arrays = {q: graph_arrays(graph.sample(q, own, disjoint=True), None).by_name(None) for q, own in SEEDS.items()}
with open("recorded", "wb") as file:
    pickle.dump((Sums()(batch.x, batch.edge_index)[: batch.batch_size].numpy(), arrays), file)
with open("sample", "wb") as file:
    pickle.dump(graph.sample("branches", USERS), file)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("repeats")


@pytest.fixture(scope="module")
def graph(request, folder):
    """The release has built the same graph, and left its model and its arrays in the folder."""
    graph = fill(graph_of(folder, f'{TEXT}branches = "{BRANCHES}"'))
    program = f"SEEDS = {SEEDS}\n{inspect.getsource(fill)}{EXPORT}"
    done = Release(COMMIT, request.config.cache.mkdir(f"release-{COMMIT}")).python(program, folder)
    assert done.returncode == 0, done.stderr
    return graph


def test_its_model_predicts_as_it_did(graph, folder):
    predictions, arrays = pickle.loads((folder / "recorded").read_bytes())
    sample = graph.sample("similar", ITEMS, disjoint=True)
    assert sample.to_pyg().num_edges < arrays["similar"]["Item.CoPurchase.Item.edge_index"].shape[1]
    found = served(graph, folder / "m.onnx", {None: "similar"}).run({None: sample}, {})["output"]
    np.testing.assert_allclose(found, predictions, atol=1e-5)


@pytest.mark.parametrize("query", SEEDS)
def test_its_arrays_are_the_same_in_every_row(graph, folder, query):
    recorded = pickle.loads((folder / "recorded").read_bytes())[1][query]
    sample = graph.sample(query, SEEDS[query], disjoint=True)
    found = graph_arrays(sample, None, repeats_edges=True).by_name(None)
    assert list(found) == list(recorded)
    for name, array in found.items():
        np.testing.assert_array_equal(array, recorded[name], name, strict=True)


def test_a_sample_that_it_pickled_still_converts_and_prints(graph, folder):
    stored, fresh = pickle.loads((folder / "sample").read_bytes()), graph.sample("branches", USERS)
    assert any(hop.features and len(hop.center) for hop in stored.hops)
    np.testing.assert_equal(
        *(
            {key: value.numpy() for key, value in each.to_pyg().edge_index_dict.items()}
            for each in (stored, fresh)
        )
    )
    assert len(list(sample_tree(stored))) == len(list(sample_tree(fresh)))
