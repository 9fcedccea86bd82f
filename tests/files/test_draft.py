import pytest
from click.testing import CliRunner

from helios.cli.init import init
from helios.errors import InvalidInput
from helios.files.drafting.draft import draft_graph_file
from helios.files.load import Load
from helios.graph_file import parse_graph_file
from tests.files.commands import load_commands
from tests.files.loading import column, loaded, written
from tests.files.test_examples import EVERY_LOAD, ROW_COUNTS, example_load
from tests.files.test_variations import EXPECTED, VARIATIONS
from tests.real_data import data_file


def drafted(path, **options):
    """The draft's graph, and the rows that its own load command gives."""
    text = draft_graph_file(str(path), options)
    graph = parse_graph_file(text)
    [(named, flags)] = load_commands(text)
    return graph, loaded(named, graph.schema, **flags)[0]


def feature_types(kind):
    return {name: feature.type_text for name, feature in kind.features.items()}


@pytest.mark.parametrize("path", ROW_COUNTS)
def test_the_draft_of_each_real_file_loads_it_with_the_right_times(path):
    text = draft_graph_file(str(data_file(path)), {})
    graph = parse_graph_file(text)
    [(named, flags)] = load_commands(text)
    batches = list(Load(named, graph.schema, flags))
    assert sum(map(len, batches)) == ROW_COUNTS[path]
    assert bool(graph.queries) == ("edge" in flags) == ("edge" in EVERY_LOAD[path][1])
    assert batches[0].time_us[0] == next(iter(example_load(path))).time_us[0]


@pytest.mark.parametrize("name", [name for name in VARIATIONS if name != "update records"])
def test_the_draft_of_each_variation_loads_it(tmp_path, name):
    _, rows = drafted(written(tmp_path, VARIATIONS[name]))
    for field in ("src", "time_us", "weight"):
        assert column(rows, field) == column(EXPECTED, field)


def test_two_kinds_of_id_column_give_two_vertex_types(tmp_path):
    content = (
        "userId,movieId,Star rating,seen,timestamp\n007,1,4.5,true,1772366400123\n8,1,3,false,1772366400124\n"
    )
    graph, rows = drafted(written(tmp_path, content, "my ratings.csv"))
    assert {name: kind.id for name, kind in graph.schema.vertices.items()} == {
        "User": "string",
        "Movie": "int",
    }
    assert feature_types(graph.schema.edges["MyRatings"]) == {"Star_rating": "float32", "seen": "int64"}
    assert graph.schema.time_unit == "ms"
    assert ".inV('MyRatings')" in graph.queries["neighbors"]
    assert rows[0] == {
        "src": b"007",
        "dst": 1,
        "time_us": 1772366400123000,
        "weight": 1,
        "Star_rating": 4.5,
        "seen": 1,
    }


def test_from_and_to_give_one_type_whatever_their_order(tmp_path):
    graph, rows = drafted(written(tmp_path, "id,to_account,from_account,paid_on\nt1,1,x,2026-03-01\n"))
    assert {name: kind.id for name, kind in graph.schema.vertices.items()} == {"Account": "string"}
    assert rows == [{"ids": b"t1", "src": b"x", "dst": b"1", "time_us": 1772323200 * 10**6, "weight": 1}]


def test_a_table_of_vertices_gets_its_vectors(tmp_path):
    graph, rows = drafted(written(tmp_path, 'item_id,e0,e1,e2,size\n1,0.5,1,2,"[1, 2]"\n2,0,1,2,"[3, 4]"\n'))
    assert feature_types(graph.schema.vertices["Item"]) == {"e": "float32[3]", "size": "float32[2]"}
    assert rows[0] == {"ids": 1, "time_us": 0, "e": [0.5, 1, 2], "size": [1, 2]}


def test_flags_settle_the_draft_and_reach_its_command(tmp_path):
    path = written(tmp_path, "1,2,03/04/2026\n")
    with pytest.raises(InvalidInput, match="--date-order"):
        draft_graph_file(str(path), {})
    graph, rows = drafted(path, edge="Cites", columns="dst,src,time", date_order="dmy")
    assert list(graph.schema.edges) == ["Cites"]
    assert rows == [{"src": 2, "dst": 1, "time_us": 1775174400 * 10**6, "weight": 1}]


def test_a_bad_row_is_foretold(tmp_path):
    text = draft_graph_file(str(written(tmp_path, "src,dst\n1,2\n4.6E+18,3\n")), {})
    assert "will stop at line 3, column src: '4.6E+18' is an ID that a spreadsheet has rounded" in text


def test_names_in_the_data_cannot_write_toml(tmp_path):
    path = written(tmp_path, 'src,dst,"x\n[kafka]\na = 1"\n"a\n[kafka]",2,text\n')
    assert parse_graph_file(draft_graph_file(str(path), {})).kafka == {}


def test_the_command_prints_only_the_graph_file():
    result = CliRunner().invoke(init, ["-"], input="source,target\n1,2\n")
    assert list(parse_graph_file(result.stdout).queries) == ["neighbors"]
    assert "#   helios load - --edge Edge --time 0\n" in result.stdout
