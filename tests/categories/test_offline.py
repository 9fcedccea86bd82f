"""Categories and the presence of edge features, in all that `helios.Graph` gives."""

import numpy as np
import pytest
from msgspec.structs import replace

import helios
from helios.errors import Conflict, CorruptData
from helios.graph_file import parse_graph_file
from helios.models.whole_graph import WholeGraphModel
from helios.offline.whole import relations_named, whole_graph
from helios.store import saved
from helios.store.array_file import read_outline
from helios.store.moments import Moments
from helios.wire.envelope import FILTERS_VERSION, MAGIC
from tests.categories.people import (
    HUB,
    JOBS,
    MORE_JOBS,
    PEOPLE,
    Numbers,
    assert_numbered,
    fill,
    graph_text,
    person_numbers,
)
from tests.offline.graphs import graph_of


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    fill(graph := graph_of(tmp_path_factory.mktemp("people"), graph_text()))
    return graph


@pytest.mark.parametrize("query", ["pays", "near"])
def test_a_graph_and_its_saved_copy_answer_with_numbers(graph, query, tmp_path):
    graph.save(tmp_path)
    for each in (graph, helios.Graph.open(tmp_path)):
        assert_numbered(each.sample(query, [HUB, *range(5, 45)]).to_dict())


@pytest.mark.parametrize(("job", "version"), [('"int64"', 1), ("{ buckets = 3 }", FILTERS_VERSION)])
def test_only_a_saved_graph_with_a_category_has_the_newer_format(tmp_path, job, version):
    graph_of(tmp_path, f'graph.name = "g"\nvertices.Person.features.job = {job}').save(tmp_path)
    with (tmp_path / saved.FILE_NAME).open("rb") as file:
        assert read_outline(file, saved.FORMAT_VERSION)[len(MAGIC)] == version


def test_the_whole_graph_has_numbers_in_both_directions(graph):
    graph.sample("pays", [HUB])  # which settles the store
    relations = relations_named(graph._schema, None)
    whole = whole_graph(graph._store, relations, Moments.latest(1, 10**12))
    assert [len(hop.center) for hop in whole.hops] == [2 * (PEOPLE - 1)] * 2
    assert_numbered(whole.to_dict())


def test_an_export_keeps_the_list_that_its_data_had(graph, tmp_path):
    gnn = pytest.importorskip("torch_geometric.nn")
    from helios.pyg import export_embedding

    data = graph.to_pyg(relations=["Pays"], features={"Person": ["job", "device"]})
    numbers = map(person_numbers, range(PEOPLE))
    np.testing.assert_array_equal(data.x, [[each["job"], each["device"]] for each in numbers])
    export_embedding(gnn.SAGEConv(2, 2), data, tmp_path / "m.onnx")
    program = WholeGraphModel((tmp_path / "m.onnx").read_bytes()).program
    assert program.listed == {"Person": {"job": tuple(JOBS)}}


def test_a_model_fits_only_a_list_that_starts_with_its_own():
    def check(program, jobs):
        program.check_fit(parse_graph_file(graph_text(jobs)).schema)

    check(Numbers(JOBS).program, MORE_JOBS)
    with pytest.raises(Conflict, match=r"takes 'smith' as value 6 of Person\.job, .* lists none there"):
        check(Numbers(MORE_JOBS).program, JOBS)
    with pytest.raises(Conflict, match=r"takes 'nurse' as value 1 of Person\.job, .* lists 'baker' there"):
        check(Numbers(JOBS).program, sorted(JOBS))
    with pytest.raises(CorruptData, match=r"which values Person\.job had"):
        check(replace(Numbers(JOBS).program, listed={}), JOBS)
