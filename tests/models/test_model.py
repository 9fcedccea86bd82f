import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from helios.errors import Conflict, CorruptData, HeliosError, InvalidInput, NewerFormat
from helios.graph_file import ModelEntry, parse_graph_file
from helios.models import Model
from helios.query.plan import plan_query
from tests.offline.graphs import graph_of
from tests.pyg.shop import TEXT, USERS, fill, shop_graph, torch

# isort: split
import onnx

from helios.pyg import Loader, export_onnx


class Reader(torch.nn.Module):
    """Reads the users' `x`, one feature by its own name, and two inputs."""

    def __init__(self):
        super().__init__()
        self.categories = torch.nn.Embedding(4, 1)

    def forward(self, data, amount, place):
        item, user = data["Item", "rev_Click", "User"].edge_index
        clicked = self.categories(data["Item"].category)[item]
        users = data["User"].x.scatter_add(0, user[:, None], clicked)
        return users[: data["User"].batch_size, 0] * amount + place.sum(1)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    inputs = {"amount": np.ones(20), "place": np.ones((20, 2), int)}
    loader = Loader(shop_graph(folder), "clicks", USERS, features={"User": ["age"]}, inputs=inputs)
    export_onnx(Reader(), loader, folder / "m.onnx")
    return folder / "m.onnx"


def opened(path, text=TEXT, queries=None):
    file = parse_graph_file(text)
    plans = {name: plan_query(query, file.schema) for name, query in file.queries.items()}
    return Model("ranker", ModelEntry(path, queries or {None: "clicks"}), file.schema, plans)


def predict(model, graph, seeds):
    inputs = model.check_inputs({"amount": [2] * len(seeds), "place": [[1, 2]] * len(seeds)}, len(seeds))
    return model.run({None: graph.sample("clicks", seeds, disjoint=True)}, inputs)["output"]


CLICKS = "outV('Click').sample(5).by('TopK')"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            CLICKS,
            "outV('Click').sample(6).by('TopK')",
            r"5 by TopK.* as hop 0, where 'clicks' has .*6 by TopK",
        ),
        (CLICKS, "outV('Click').sample(5)", "5 by Random"),
        (CLICKS, f"{CLICKS}.outV('CoPurchase').sample(1)", "1 hops, and 'clicks' has 2"),
        ('to = "Item"\nfeatures', 'to = "Item"\ndirected = false\nfeatures', "User -Click- Item"),
        ('age = "float32"', 'age = "int64"', "User.age as float32, and the graph file declares int64"),
        ('age = "float32", ', "", "User.age as float32, and the graph file lacks it"),
        ('category = "int64"', 'category = "int64[2]"', r"Item.category as int64, .* declares int64\[2\]"),
        (', category = "int64"', "", "Item.category as int64, which this graph does not have"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_with_the_mismatch(exported, old, new, words):
    with pytest.raises(Conflict, match=f"the model 'ranker'.*{words}"):
        opened(exported, TEXT.replace(old, new))


def test_other_roles_are_refused(exported):
    with pytest.raises(Conflict, match="exported for single seeds, and is given the roles a, b"):
        opened(exported, queries={"a": "clicks", "b": "clicks"})


def test_another_spelling_and_features_that_it_does_not_read_change_nothing(exported, tmp_path):
    text = TEXT.replace(CLICKS, "OutV('Click').sample(5).by('topk').values").replace(
        "{ age", '{ new = "int64", age'
    )
    before = predict(opened(exported), shop_graph(tmp_path), USERS)
    assert (predict(opened(exported, text), fill(graph_of(tmp_path, text)), USERS) == before).all()
    opened(exported, TEXT.replace(', taste = "float16[3]"', ""))


def test_a_seeds_output_is_the_same_alone_in_a_batch_and_across_threads(exported, tmp_path):
    model, graph = opened(exported), shop_graph(tmp_path)
    with ThreadPoolExecutor(4) as threads:
        alone = np.concatenate(list(threads.map(lambda seed: predict(model, graph, [seed]), USERS)))
    np.testing.assert_allclose(predict(model, graph, USERS), alone, atol=1e-6)
    assert len(set(alone)) == len(USERS)
    assert predict(model, graph, []).shape == (0,)


def test_a_failure_inside_the_model_names_it(exported, tmp_path):
    graph = shop_graph(tmp_path)
    graph.set_vertices("Item", range(30), features={"category": [9] * 30}, time=1)
    with pytest.raises(HeliosError, match="the model 'ranker' failed"):
        predict(opened(exported), graph, USERS)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"amount": [1]}, "needs inputs.place"),
        ({"amont": [1]}, "did you mean 'amount'"),
        ({"amount": [1, 2], "place": [[1, 2]]}, "inputs.amount has 2 rows for 1 seeds"),
        ({"amount": 1, "place": [[1, 2]]}, "inputs.amount must be a list"),
        ({"amount": ["x"], "place": [[1, 2]]}, r"inputs.amount\[0\]: 'x' is not a number"),
        ({"amount": [None], "place": [[1, 2]]}, r"inputs.amount\[0\]: the value is missing"),
        ({"amount": [1], "place": [[1]]}, r"inputs.place\[0\]: expected a list of 2"),
        ({"amount": [1], "place": [[1, 2.5]]}, "int64 cannot hold 2.5"),
        ([1], "inputs must map"),
    ],
)
def test_bad_inputs_are_refused_by_name(exported, inputs, words):
    with pytest.raises(InvalidInput, match=words):
        opened(exported).check_inputs(inputs, 1)


@pytest.mark.parametrize(
    ("metadata", "error", "words"),
    [
        ({"helios": json.dumps({"format": 5})}, NewerFormat, "format version 5"),
        ({"helios": "{"}, CorruptData, "metadata is damaged"),
        ({}, InvalidInput, "write it with helios.pyg.export_onnx"),
    ],
)
def test_a_file_whose_record_cannot_be_read_is_refused(exported, tmp_path, metadata, error, words):
    file = onnx.load(exported)
    onnx.helper.set_model_props(file, metadata)
    onnx.save(file, tmp_path / "m.onnx")
    with pytest.raises(error, match=words):
        opened(tmp_path / "m.onnx")


def test_a_missing_or_cut_file_is_refused(exported, tmp_path):
    with pytest.raises(InvalidInput, match="no such file"):
        opened(tmp_path / "m.onnx")
    (tmp_path / "m.onnx").write_bytes(exported.read_bytes()[:200])
    with pytest.raises(CorruptData, match="onnxruntime cannot load it"):
        opened(tmp_path / "m.onnx")


def test_a_missing_extra_is_named(exported, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(HeliosError, match=r"pip install '\.\[onnx\]'"):
        opened(exported)


def test_serving_never_imports_pytorch():
    code = "import sys, helios.models; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
