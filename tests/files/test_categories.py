"""Every format gives a category the same hashes as a write from Python, and `helios init` drafts one."""

import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from helios.graph_file import parse_graph_file
from helios.schema.categories import hash_of
from tests.files.loading import column, loaded, stopped, written
from tests.files.test_draft import drafted

SCHEMA = parse_graph_file("""
[graph]
name = "g"
[vertices.A.features]
job = { values = ["baker", "nurse"] }
zip = { buckets = 1000 }
size = "float32"
""").schema
AS_VERTICES = {"vertex": "A", "time": "0"}


def hashes(*texts):
    return [text and hash_of(text) for text in texts]


def as_csv(values, name="zip"):
    return f"id,{name}\n" + "".join(f"{n},{'' if v is None else v}\n" for n, v in enumerate(values))


def as_json(values, name="zip"):
    return "".join(json.dumps({"id": n, name: value}) + "\n" for n, value in enumerate(values))


def as_records(values, name="zip"):
    records = ({"vertex": "A", "id": n, "features": {name: value}} for n, value in enumerate(values))
    return "".join(json.dumps(record) + "\n" for record in records)


def as_parquet(values, name="zip", write=pq.write_table):
    file = io.BytesIO()
    write(pa.table({"id": range(len(values)), name: values}), file)
    return file.getvalue()


def as_arrow_dictionary(values, name="zip"):
    return as_parquet(pa.array(values).dictionary_encode(), name, feather.write_feather)


def load(tmp_path, content, name="zip", **options):
    rows, result = loaded(written(tmp_path, content), SCHEMA, **AS_VERTICES, **options)
    return column(sorted(rows, key=lambda row: row["ids"]), name), result


@pytest.mark.parametrize("form", [as_csv, as_json, as_records, as_parquet, as_arrow_dictionary])
@pytest.mark.parametrize(
    "values", [["José", None, "01234", "NA", "1.0", "true", ""], [1234, None, -7, 2**62 + 1], [None, None]]
)
def test_every_format_gives_the_same_hashes(tmp_path, small_blocks, form, values):
    expected = hashes(*(str(value) if value else None for value in values))
    assert load(tmp_path, form(values * 10))[0] == expected * 10


@pytest.mark.parametrize("form", [as_json, as_records, as_parquet])
def test_a_whole_float_is_its_digits_and_a_fraction_is_a_bad_row(tmp_path, form):
    found, result = load(tmp_path, form([1234.0, 1.5, None, 7]), skip_bad_rows=True)
    assert (found, result.refused) == (hashes("1234", None, "7"), 1)


@pytest.mark.parametrize("form", [as_json, as_records])
def test_json_values_of_mixed_types_are_each_judged_by_their_own(tmp_path, form):
    values = ["a", 1234, True, 1234.0, "1234.0", ["a"], {"b": 1}, 0.5, None]
    found, result = load(tmp_path, form(values), skip_bad_rows=True)
    assert (found, result.refused) == (hashes("a", "1234", "1234", "1234.0", None), 4)


@pytest.mark.parametrize("form", [as_json, as_records, as_parquet])
def test_the_numbers_of_listed_values_stop_the_load(tmp_path, form):
    _, error = stopped(written(tmp_path, form([None, 2], "job")), SCHEMA, **AS_VERTICES)
    assert " 2" in error
    assert "job: 2 is a number" in error


def test_doubtful_text_gets_a_note(tmp_path):
    _, result = load(tmp_path, "id,job,zip,size\n1,baker,1234,1\n2,Nurse,1234.0,1\n")
    assert [notice.rpartition(": ")[2] for notice in result.notices] == ["'Nurse'", "'1234.0'"]
    assert not load(tmp_path, "id,job,zip,size\n1,baker,1234,1\n2,,,1\n")[1].notices


def test_a_category_has_no_say_in_the_decimal_mark(tmp_path):
    assert load(tmp_path, "id;zip;size\n1;1.5;2,5\n2;2.5;1\n", "size")[0] == [2.5, 1]


def test_a_code_page_is_read_as_it_is_for_ids(tmp_path):
    assert load(tmp_path, as_csv(["José"]).encode("cp1252"))[0] == hashes("José")
    russian = as_csv(["пекарь"]).encode("cp1251")
    assert "--encoding" in stopped(written(tmp_path, russian), SCHEMA, **AS_VERTICES)[1]
    assert load(tmp_path, russian, encoding="cp1251")[0] == hashes("пекарь")


def features_of(graph):
    [kind] = graph.schema.edges.values() or graph.schema.vertices.values()
    return {name: feature.values or feature.buckets for name, feature in kind.features.items()}


def test_the_draft_lists_few_texts_and_hashes_many(tmp_path):
    lines = [f"{n},1,2,{['web', 'app', ''][n % 3]},phone {n % 200},0.5\n" for n in range(400)]
    graph, rows = drafted(written(tmp_path, "id,src,dst,channel,device,amount\n" + "".join(lines)))
    assert features_of(graph) == {"amount": 0, "channel": ("app", "web"), "device": 1024}
    assert column(rows, "channel")[:3] == hashes("web", "app", None)
    assert column(rows, "device") == hashes(*(f"phone {n % 200}" for n in range(400)))


def test_the_draft_of_a_file_without_a_header_loads_its_text(tmp_path):
    path = written(tmp_path, "1,2,web\n2,3,app\n")
    assert column(drafted(path)[1], "column_3") == hashes("web", "app")
    assert features_of(drafted(path, columns="src,dst,channel")[0]) == {"channel": ("app", "web")}


@pytest.mark.parametrize("form", [as_json, as_parquet, as_arrow_dictionary])
def test_the_draft_lists_any_text_exactly(tmp_path, form):
    texts = ['"] }\n[kafka]\na = ["', "back\\slash", "\x7f\0\u2028", " é 🙂 "]
    graph, rows = drafted(written(tmp_path, form(texts, "job")))
    assert (features_of(graph), graph.kafka) == ({"job": tuple(sorted(texts))}, {})
    assert column(rows, "job") == hashes(*texts)


@pytest.mark.parametrize(
    "content",
    [
        as_csv(["a", "word " * 300]),
        as_csv(["NA", "null"]),
        as_csv(["a", "b"], "device_id"),
        as_csv(["пекарь", "врач"]).encode("cp1251"),
        as_json(["a", True]),
        as_json([{"a": 1}, {"a": 2}]),
        as_json(["a"] * 30 + [0.5] * 30),
        as_parquet([["a"], ["b"]]),
    ],
    ids=range(8),
)
def test_the_draft_leaves_out_text_that_suits_no_category(tmp_path, small_blocks, content):
    graph, rows = drafted(written(tmp_path, content), vertex="A")
    assert features_of(graph) == {}
    assert rows
