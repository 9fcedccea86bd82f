"""Models that look vertex IDs up in a table, which has no row for a newer vertex."""

import asyncio
import json
import warnings

import numpy as np
import pytest

from helios.errors import HeliosError, InvalidInput
from serving_worker.batching import Batcher
from tests.offline.graphs import graph_of
from tests.pyg.shop import torch
from tests.pyg.test_export import served

# isort: split
import onnx

from helios.pyg import Loader, export_onnx
from helios.pyg.export import _one_seed
from helios.pyg.id_tables import id_ranges

GRAPH = """
[graph]
name = "ids"

[vertices]
A = { features = { job = { values = ["a", "b", "c", "d"] } } }

[edges]
E = { from = "A", to = "A" }

[queries]
q = "g.V('A').outV('E').sample(5)"
"""
TABLE, WIDER = torch.nn.Embedding(4, 2), torch.nn.Embedding(1000, 2)
ROW_OF = torch.tensor([-1, 0, 1, 2, -1, 3, -1])


class LooksUp(torch.nn.Module):
    def __init__(self, look_up=lambda ids, data: TABLE(ids)):
        super().__init__()
        self.table, self.look_up = TABLE, look_up

    def forward(self, data):
        rows = self.look_up(data.n_id, data)
        return rows.index_add(0, data.edge_index[1], rows[data.edge_index[0]])


def linked(folder, *edges):
    graph = graph_of(folder, GRAPH)
    graph.add_edges("E", *zip((1, 2), (2, 3), *edges, strict=True), time=0)
    return graph


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ids")
    with pytest.warns(UserWarning, match=r"rows only for A IDs from 0 to 3, .* as a feature") as caught:
        export_onnx(LooksUp(), Loader(linked(folder), "q", [1, 2]), folder / "m.onnx")
    assert [each.filename for each in caught if "rows only" in str(each.message)] == [__file__]
    return folder / "m.onnx"


def predicted(model, graph, seeds):
    return model.run({None: graph.sample("q", seeds, disjoint=True)}, {})["output"]


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (4, "the seed A 4"),
        (-1, "the seed A -1"),
        (2, "A 50, in the sample of the seed 2"),
        (1, "A -4, in the sample of the seed 1"),
    ],
)
def test_a_vertex_with_no_row_is_named_before_any_tensor_is_made(exported, tmp_path, seed, words):
    graph = linked(tmp_path, (2, 50), (1, -4), (0, 3), (3, 0))
    model = served(graph, exported, {None: "q"})
    with pytest.raises(InvalidInput, match=f"no row for {words}: its table holds A IDs from 0 to 3"):
        model.tensors({None: graph.sample("q", [0, seed, 3], disjoint=True)}, {})
    np.testing.assert_allclose(predicted(model, graph, [0])[0], TABLE.weight[[0, 3]].sum(0).detach(), 1e-5)


def test_the_requests_that_share_its_batch_are_answered(exported, tmp_path):
    graph, sizes = linked(tmp_path, (2, 50)), []
    model = served(graph, exported, {None: "q"})

    async def run(seeds):
        sizes.append(len(seeds))
        return list(predicted(model, graph, seeds))

    async def ask():
        batcher = Batcher(run, 256)
        return await asyncio.gather(*(batcher.submit(seed, 1) for seed in (1, 2, 3)), return_exceptions=True)

    first, refused, last = asyncio.run(ask())
    assert sizes[0] == 3 and refused.status == 400 and "A 50" in str(refused)
    np.testing.assert_allclose([first, last], predicted(model, graph, [1, 3]))


def test_a_file_that_records_no_ranges_still_names_a_vertex_past_the_end(exported, tmp_path):
    file = onnx.load(exported)
    manifest = json.loads(file.metadata_props[-1].value)
    del manifest["id_ranges"], manifest["categories"]
    file.metadata_props[-1].value = json.dumps(manifest | {"format": 1})
    onnx.save(file, tmp_path / "old.onnx")
    graph = linked(tmp_path, (2, 50))
    with pytest.raises(InvalidInput, match="no row for A 50, in the sample of the seed 2"):
        predicted(served(graph, tmp_path / "old.onnx", {None: "q"}), graph, [1, 2])


def test_a_vertex_that_the_model_maps_to_no_row_is_named(tmp_path):
    graph = linked(tmp_path, (5, 1), (5, 4), (5, 3))
    with pytest.warns(UserWarning, match="rows only for A IDs from 0 to 6"):
        export_onnx(
            LooksUp(lambda ids, _: TABLE(ROW_OF[ids])), Loader(graph, "q", [1, 2]), tmp_path / "m.onnx"
        )
    model = served(graph, tmp_path / "m.onnx", {None: "q"})
    for seeds, words in (([1, 5, 2], "A 4, in the sample of the seed 5"), ([1, 2, 6], "the seed A 6")):
        with pytest.raises(InvalidInput, match=f"no row for {words}"):
            predicted(model, graph, seeds)


def test_a_model_that_reads_the_seeds_times_is_told_what_to_use(tmp_path):
    model = LooksUp(lambda _, data: data.seed_time[data.batch, None].float())
    with pytest.raises(InvalidInput, match=r"gets no seed_time, .* in inputs"):
        export_onnx(model, Loader(linked(tmp_path), "q", [1, 2], time=5), tmp_path / "m.onnx")


def only_seeds(ids, data):
    return TABLE(ids[: data.batch_size])[data.batch]


def only_neighbors(ids, data):
    return torch.zeros(len(ids), 2).index_copy(0, data.edge_index[0], TABLE(ids[data.edge_index[0]]))


@pytest.mark.parametrize(
    ("look_up", "of_seeds", "of_others"),
    [
        (lambda ids, _: WIDER(ids.int()), "from 0 to 999", "from 0 to 999"),
        (lambda ids, _: WIDER(ids) + TABLE(ids), "from 0 to 3", "from 0 to 3"),
        (lambda ids, _: TABLE(ids - 1), "from 1 to 4", "from 1 to 4"),
        (lambda ids, _: TABLE.weight[ids], "from 0 to 3", "from 0 to 3"),
        (lambda ids, _: TABLE.weight[-ids], "from -3 to 4", "from -3 to 4"),
        (lambda ids, _: TABLE(ROW_OF[ids]), "from 0 to 6", "from 0 to 6"),
        (lambda ids, _: torch.nn.functional.one_hot(ids, 5).float(), "from 0 to 4", "from 0 to 4"),
        (lambda ids, _: TABLE(ids.clamp(max=3)), "from 0", "from 0"),
        (only_seeds, "from 0 to 3", None),
        (only_neighbors, None, "from 0 to 3"),
        (lambda ids, data: TABLE(ids) * data.job_present[:, None], "from 0 to 3", "from 0 to 3"),
        (lambda ids, data: TABLE(torch.where(data.job_present, ids, 0)), None, None),
        (lambda ids, data: TABLE(torch.where(data.x[:, 0] > 0, ids, 0)), None, None),
        (lambda ids, _: TABLE(ids % 4), None, None),
        (lambda ids, _: TABLE.weight[torch.where((ids >= 0) & (ids < 3), ids, -1)], None, None),
    ],
)
def test_the_ranges_are_those_that_the_model_needs(tmp_path, look_up, of_seeds, of_others):
    graph, features = linked(tmp_path), {"A": ["job"]}
    graph.set_vertices("A", [1, 2, 3], features={"job": ["a"] * 3}, time=0)
    sample = graph.sample("q", [1, 2], disjoint=True)
    batch, alone = ({None: sample}, {}), ({None: _one_seed(sample, 0, with_edges=False)}, {})
    ranges = id_ranges(LooksUp(look_up), features, ["A.n_id"], batch, alone)
    found = {each.of_seeds: str(each) for each in ranges}
    assert [found.get(True), found.get(False)] == [text and f"A IDs {text}" for text in (of_seeds, of_others)]


def test_a_model_with_a_spare_row_serves_new_vertices_with_no_warning(tmp_path):
    model = LooksUp(lambda ids, _: TABLE(torch.where((ids >= 0) & (ids < 3), ids, 3)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model has rows only")
        export_onnx(model, Loader(linked(tmp_path), "q", [1, 2]), tmp_path / "m.onnx")
    graph = linked(tmp_path, (-7, 50))
    found = predicted(served(graph, tmp_path / "m.onnx", {None: "q"}), graph, [-7])
    np.testing.assert_allclose(found[0], 2 * TABLE.weight[3].detach(), 1e-5)


def test_a_table_too_small_for_a_category_gets_a_warning_and_no_vertex_is_blamed(tmp_path):
    graph, model = linked(tmp_path), LooksUp(lambda ids, data: TABLE(ids % 4) + TABLE(data.job))
    with pytest.warns(UserWarning, match=r"fails where A\.job is 4, .* 5 rows"):
        export_onnx(model, Loader(graph, "q", [1, 2]), tmp_path / "m.onnx")
    graph.set_vertices("A", [1], features={"job": ["d"]}, time=0)
    with pytest.raises(HeliosError, match=r"failed: .* idx=4"):
        predicted(served(graph, tmp_path / "m.onnx", {None: "q"}), graph, [1, 4])
