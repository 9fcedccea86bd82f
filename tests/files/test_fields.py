"""How cells become times, features, vectors, deletes and edge IDs."""

import json
import random
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from helios.files import load as load_module
from helios.files.load import Load
from helios.files.mapping import convert
from helios.updates.times import now_us, time_column
from tests.files.loading import column, loaded, stopped, written
from tests.graphs import SHOP_SCHEMA


@pytest.mark.parametrize(("unit", "digits"), [("s", 9), ("ms", 12), ("us", 15), ("ns", 18)])
def test_fractional_times_give_the_same_microseconds_as_every_other_way_in(tmp_path, unit, digits):
    generator = random.Random(1)
    fractions = ["", ".5", ".0000005", ".0000015", ".0005", ".9999995", ".123456789012345678"]
    fractions += [f".{generator.randrange(10**7):07}" for _ in range(50)]
    texts = [
        f"{generator.choice(['', '-'])}{generator.randrange(10**digits)}{part}" for part in fractions * 2
    ]
    path = written(tmp_path, "src,dst,time\n" + "".join(f"a,1,{text}\n" for text in texts))
    rows, _ = loaded(path, edge="Click", time_unit=unit)
    assert column(rows, "time_us") == time_column(texts, len(texts), unit, None).tolist()


def test_one_column_may_mix_spellings_of_times(tmp_path):
    texts = [
        "1772366400.25",
        "2026-03-01T13:00:00.25+01:00",
        "2026-03-01 12:00:00.250",
        "1 Mar 2026 12:00:00.25",
    ]
    rows, _ = loaded(written(tmp_path, "src,dst,time\n" + "".join(f"a,1,{t}\n" for t in texts)), edge="Click")
    assert column(rows, "time_us") == [1772366400_250000] * 4


def test_the_date_order_holds_for_the_whole_file(tmp_path, small_blocks):
    path = written(tmp_path, "src,dst,time\na,1,13/01/2026\n" + "a,1,02/01/2026\n" * 50 + "a,1,01/13/2026\n")
    rows, error = stopped(path, edge="Click")
    assert set(column(rows[1:], "time_us")) == {1767312000 * 10**6}
    assert "line 53, column time: '01/13/2026' is not a date in the order dmy" in error


def test_times_that_all_land_in_1970_get_a_notice(tmp_path):
    _, result = loaded(
        written(tmp_path, "src,dst,time,dwell\na,1,1772366400,1\n"), edge="Click", time_unit="ms"
    )
    assert "every time is in 1970" in result.notices[0] and "--time-unit s " in result.notices[0]


@pytest.mark.parametrize("content", ["src,dst,dwell\na,1,2\n", '{"edge": "Click", "src": "a", "dst": 1}'])
def test_event_edges_without_times_get_time_0_and_a_notice(tmp_path, content):
    rows, result = loaded(written(tmp_path, content), edge="Click")
    assert column(rows, "time_us") == [0]
    assert "time 0" in result.notices[0]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("src,dst\na,b\n", {"edge": "Follows"}),
        ("id,age\na,3\n", {"vertex": "User"}),
        ('{"vertex": "User", "id": "a"}', {}),
    ],
)
def test_vertices_and_state_edges_without_times_ask_for_one(tmp_path, content, options):
    path = written(tmp_path, content)
    assert "pass --time 0" in stopped(path, **options)[1]
    for time, expected in [(0, 0), ("0", 0), ("2026-03-01", 1772323200), (datetime(2026, 3, 1), 1772323200)]:
        assert column(loaded(path, time=time, **options)[0], "time_us") == [expected * 10**6]
    assert now_us() <= loaded(path, time="now", **options)[0][0]["time_us"] <= now_us()


def test_a_stopped_load_stamped_now_names_the_time_that_repeats_no_edge(tmp_path):
    first, error = stopped(written(tmp_path, "src,dst\na,1\nb,x\n"), edge="Click", time="now")
    time = error.rpartition("--time ")[2].rstrip(".")
    assert loaded(written(tmp_path, "src,dst\na,1\n"), edge="Click", time=time)[0] == first


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('id,embedding\n1,"[0.5, -2]"\n2,\n', {}),
        ('id,embedding\n1,"{0.5,-2}"\n2,NULL\n', {}),
        ("id,embedding\n1,0.5;-2\n2,\n", {}),
        ("id,embedding\n1,[ 0.5  -2. ]\n2,[]\n", {}),
        ("id;embedding\n1;0,5|-2\n2;\n", {}),
        ("id,embedding_1,embedding_0\n1,-2,0.5\n2,,\n", {}),
        ("id,x,y\n1,0.5,-2\n2,,\n", {"map": {"embedding": "x..y"}}),
        ("1,0.5,-2\n2,,\n", {"columns": "id,embedding:2"}),
        ('{"id": 1, "embedding": [0.5, -2]}\n{"id": 2}\n', {}),
    ],
)
def test_a_vector_comes_from_a_cell_a_list_or_a_range_of_columns(tmp_path, content, options):
    rows, _ = loaded(written(tmp_path, content), vertex="Item", time=0, **options)
    assert column(rows, "embedding") == [[0.5, -2], None]


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.float32(), 2)]
)
def test_a_vector_comes_from_a_parquet_list_column(tmp_path, kind):
    vectors = [[0.5, -2], None, [3, 4]]
    pq.write_table(pa.table({"id": [1, 2, 3], "embedding": pa.array(vectors, kind)}), tmp_path / "items")
    assert column(loaded(tmp_path / "items", vertex="Item", time=0)[0], "embedding") == vectors


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("1;2;3", "expected 2 numbers, got 3"),
        ("1;x", "'x' is not a number"),
        ("1;", "number 2 of the vector is missing"),
    ],
)
def test_a_wrong_vector_is_a_bad_row(tmp_path, cell, reason):
    _, error = stopped(written(tmp_path, f"id,embedding\n1,\n2,1;2\n3,{cell}\n"), vertex="Item", time=0)
    assert f"line 4, column embedding: {reason}" in error


def test_int_features_are_exact_and_take_true_and_false(tmp_path):
    cells = ["9223372036854775807", "TRUE", "false", "", "3.0", "NA"]
    path = written(tmp_path, "id,category\n" + "".join(f"1,{cell}\n" for cell in cells))
    assert column(loaded(path, vertex="Item", time=0)[0], "category") == [2**63 - 1, 1, 0, None, 3, None]


def test_a_delete_column_deletes_state_edges_and_vertices(tmp_path):
    path = written(tmp_path, "src,dst,time,delete\na,b,1,\na,b,2,true\na,c,3,0\n")
    assert column(loaded(path, edge="Follows")[0], "deleted") == [None, True, None]
    path = written(tmp_path, "id,time,deleted\n1,1,no\n2,1,1\n3,1,maybe\n")
    rows, error = stopped(path, vertex="Item")
    assert column(rows, "deleted") == [None, True] and "'maybe' is not true or false" in error


def test_edges_that_declare_an_id_need_its_column(tmp_path):
    assert column(loaded(written(tmp_path, "id,src,dst\n01,a,b\n"), edge="Pays")[0], "ids") == [b"01"]
    assert "--map id=COLUMN" in stopped(written(tmp_path, "src,dst\na,b\n"), edge="Pays")[1]


def test_a_feature_or_weight_without_a_column_is_said(tmp_path):
    _, result = loaded(written(tmp_path, "src,dst,time,stars\na,1,1772366400,5\n"), edge="Click")
    assert "no column for the feature dwell" in result.notices[0]
    assert "columns not loaded: stars; every weight is 1" in result.notices[1]


def test_quotes_keep_the_spaces_of_a_string_id(tmp_path):
    rows, _ = loaded(written(tmp_path, 'src,dst\n" a ",1\n b ,2\n"c ""d""",3\n'), edge="Click")
    assert column(rows, "src") == [b" a ", b"b", b'c "d"']


def test_json_keys_and_types_may_change_late_in_a_file(tmp_path, small_blocks):
    items = [{"src": "2020-01-01", "dst": 2**62 + number, "weight": 1} for number in range(40)]
    items[20] |= {"weight": 0.5, "dst": str(items[20]["dst"])}
    items[30] |= {"dwell": 2}
    rows, _ = loaded(written(tmp_path, "\n".join(map(json.dumps, items))), edge="Click")
    assert column(rows, "dst") == [2**62 + number for number in range(40)]
    assert set(column(rows, "src")) == {b"2020-01-01"}
    assert (rows[20]["weight"], column(rows, "dwell")) == (0.5, [None] * 30 + [2] + [None] * 9)


def test_json_ids_are_never_booleans_objects_or_rounded(tmp_path, small_blocks):
    items = [{"src": "a", "dst": 1.5}, {"src": True, "dst": 1}, {"src": {}, "dst": 2}]
    items += [{"src": "a", "dst": 3.0}] * 20 + [{"src": "a", "dst": 2**62 + 1}]
    path = written(tmp_path, "\n".join(map(json.dumps, items)))
    assert column(loaded(path, edge="Click", skip_bad_rows=True)[0], "dst") == [3] * 20 + [2**62 + 1]


def test_short_rows_of_a_type_with_long_vectors_are_converted_a_few_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(convert, "_MAX_NUMBERS", 30)
    path = written(tmp_path, "id,embedding\n" + "1,\n" * 25 + "1,2,3\n" + "1,\n" * 9 + "x,\n")
    load = Load(path, SHOP_SCHEMA, {"vertex": "Item", "time": 0, "skip_bad_rows": True})
    assert list(map(len, load)) == [10, 10, 10, 4]
    assert Path(load.result.refused_rows).read_text().endswith('"x,"\n')
    rows, error = stopped(path, vertex="Item", time=0)
    assert len(rows) == 25 and "line 27" in error


def test_batches_are_bounded_and_progress_reaches_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(load_module, "MAX_BATCH_ROWS", 100)
    path = written(tmp_path, "src,dst\n" + "".join(f"{number},1\n" for number in range(250)))
    reports = []
    batches = list(Load(path, SHOP_SCHEMA, {"edge": "CoPurchase"}, reports.append))
    assert list(map(len, batches)) == [100, 100, 50]
    assert np.concatenate([batch.src for batch in batches]).tolist() == list(range(250))
    assert [report.loaded for report in reports] == [100, 200, 250, 250]
    assert reports[-1].done_bytes == reports[-1].total_bytes == path.stat().st_size


def test_importing_helios_and_the_options_leaves_pyarrow_alone():
    code = (
        "import sys, helios, helios.files.options, helios.files.settings; sys.exit('pyarrow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
