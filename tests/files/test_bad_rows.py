import csv
import gzip
import lzma
import random
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from helios.errors import InvalidInput
from helios.files.drafting.draft import draft_graph_file
from helios.files.refused import defused
from tests.files.loading import column, loaded, stopped, written
from tests.files.test_variations import VARIATIONS

GOOD = "src,dst,time,weight,dwell\na,1,1772366400,1.5,1\n"


def refused_rows(result):
    with open(result.refused_rows, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,x,5,1,1", ", column dst: 'x' is not an int ID"),
        ("b,0x10,5,1,1", ", column dst: '0x10' is not an int ID"),
        ("b,12.000,5,1,1", ", column dst: '12.000' is not an int ID"),
        ("b,1.5,5,1,1", ", column dst: '1.5' is not an int ID"),
        ("b,4.6E+18,5,1,1", ", column dst: '4.6E+18' is an ID that a spreadsheet has rounded"),
        ("b,9223372036854775808,5,1,1", ", column dst: the ID 9223372036854775808 does not fit"),
        (",2,5,1,1", ", column src: the ID is missing"),
        ("b" * 300 + ",2,5,1,1", ", column src: the ID 'bbb"),
        ("b,2,,1,1", ", column time: the time is missing"),
        ("b,2,soon,1,1", ", column time: 'soon' is not a time"),
        ("b,2,2026-02-30,1,1", ", column time: '2026-02-30' is not a time"),
        ("b,2,2026-02-03 10:00 CST,1,1", ", column time: '2026-02-03 10:00 CST' names its zone by letters"),
        ("b,2,2926-02-03,1,1", ", column time: 2926-02-03T00:00:00.000000 is in the year 2926"),
        ("b,2,1.77237E+12,1,1", ", column time: '1.77237E+12' is a time that a spreadsheet has rounded"),
        ("b,2,5,heavy,1", ", column weight: 'heavy' is not a number"),
        ("b,2,5,NaN,1", ", column weight: nan is not a finite number"),
        ("b,2,5,1e39,1", ", column weight: float32 cannot hold 1e+39"),
        ("b,2,5,1,inf", ", column dwell: inf is not a finite number"),
        ("#N/A,#N/A,5,1,1", ", column dst: '#N/A' is not an int ID"),
        ("b,2,5", ": the row has 3 cells, and the header has 5"),
        ("b,2,5,1,1,1", ": the row has 6 cells, and the header has 5"),
        ('"b,2,5,1,1', ": a quote opens a cell and none closes it"),
    ],
)
def test_a_bad_row_stops_the_load_or_is_skipped_alone(tmp_path, row, message):
    path = written(tmp_path, f"{GOOD}{row}\nc,3,1772366401,1,1\n")
    rows, error = stopped(path, edge="Click")
    assert column(rows, "src") == [b"a"]
    assert error.startswith(f"{path} line 3{message}")
    assert "1 row before it was loaded" in error

    rows, result = loaded(path, edge="Click", skip_bad_rows=True)
    assert column(rows, "src") == [b"a", b"c"]
    assert (result.loaded, result.refused) == (2, 1)
    assert [(refused["line"], refused["row"]) for refused in refused_rows(result)] == [("3", row)]


@pytest.mark.parametrize("seed", range(8))
def test_lines_are_exact_among_comments_and_quoted_breaks_across_blocks(tmp_path, small_blocks, seed):
    choose = random.Random(seed).choice
    text, good, bad_lines = "% notes\nsrc,dst,weight,note\n", [], []
    for number in range(300):
        text += choose(["", "", "", "\n", "# it's \"odd\n", ",,,\n"])
        fault = choose([None] * 8 + ["id", "weight", "cells"]) if number > 20 else None
        if fault:
            bad_lines.append(text.count("\n") + 1)
        else:
            good.append(number)
        note = choose(["plain", "plain", '"a,b"', '"one\n\n# two\nu,1,1,""x"""', '"' + "long\n" * 60 + '"'])
        text += f"u,{'x' if fault == 'id' else number},{'1e99' if fault == 'weight' else 2},{note}"
        text += ",extra\n" if fault == "cells" else "\n"
    path = written(tmp_path, text.replace("\n", choose(["\n", "\r\n"])))

    rows, result = loaded(path, edge="Click", skip_bad_rows=True)
    assert column(rows, "dst") == good
    assert [int(row["line"]) for row in refused_rows(result)] == bad_lines

    rows, error = stopped(path, edge="Click")
    assert column(rows, "dst") == list(range(min(set(range(300)) - set(good))))
    assert error.startswith((f"{path} line {bad_lines[0]},", f"{path} line {bad_lines[0]}:"))
    assert f"{len(rows)} rows before it were loaded" in error


@pytest.mark.parametrize(
    ("content", "cause", "flag", "options", "field", "value"),
    [
        (
            "src,dst,time\na,1,03/04/2026",
            "day or the month",
            "--date-order",
            {"date_order": "dmy"},
            "time_us",
            1775174400 * 10**6,
        ),
        (
            "src,dst,time\na,1,20260403",
            "a date or a number",
            "--date-order ymd",
            {"date_order": "ymd"},
            "time_us",
            1775174400 * 10**6,
        ),
        (
            "src,dst,time\na,1,1772366400123",
            "the year 58134",
            "--time-unit ms",
            {"time_unit": "ms"},
            "time_us",
            1772366400123000,
        ),
        (
            "src,dst,time\na,1,46082.5",
            "day number",
            "--time-unit s",
            {"time_unit": "s"},
            "time_us",
            46082_500000,
        ),
        ("src;dst;weight\na;1;1,250", "thousands separator", "--decimal", {"decimal": ","}, "weight", 1.25),
        ("src;dst;weight\na;1;1.250", "thousands separator", "--decimal", {"decimal": ","}, "weight", 1250),
        (
            "buyer,good\na,1",
            "which column is the source",
            "--map src=",
            {"map": "src=buyer,dst=good"},
            "dst",
            1,
        ),
        ("5 1 1772366400", "no header", "--columns src,dst,time", {"columns": "src,dst,time"}, "src", b"5"),
        ("src,dst,dst\na,1,2", "could be the destination", "--map dst=2", {"map": {"dst": 3}}, "dst", 2),
        (
            "src,dst,clickDate\na,1,5",
            "clickDate the time",
            "--map time=clickDate",
            {"map": "time=clickDate"},
            "time_us",
            5 * 10**6,
        ),
        (
            "src,dst\nŁódź,1".encode("cp1250"),
            "not UTF-8",
            "--encoding",
            {"encoding": "cp1250"},
            "src",
            "Łódź".encode(),
        ),
    ],
)
def test_what_is_ambiguous_names_its_cause_and_the_flag_that_settles_it(
    tmp_path, content, cause, flag, options, field, value
):
    path = written(tmp_path, content)
    rows, error = stopped(path, edge="Click")
    assert not rows
    assert cause in error and flag in error and "Nothing was loaded" in error
    assert column(loaded(path, edge="Click", **options)[0], field) == [value]


def test_a_damaged_first_row_is_not_taken_for_a_title_or_a_header(tmp_path):
    for first in ["1 2", "1 x 5"]:
        path = written(tmp_path, f"{first}\n3 4 6\n5 6 7\n")
        assert f"{path} line 1" in stopped(path, edge="CoPurchase", columns="src,dst,time")[1]


def test_refused_rows_hold_nothing_that_a_spreadsheet_would_run(tmp_path):
    path = written(tmp_path, GOOD + "=1+1,x,5,1,1\n@SUM(A1),x;=2+2,5,-1,1\n-2+3,x,5,1,1\n", "=data.csv")
    _, result = loaded(path.name, edge="Click", skip_bad_rows=True)
    rows = refused_rows(result)
    assert column(rows, "row") == ["'=1+1,x,5,1,1", "'@SUM(A1),x;'=2+2,5,-1,1", "'-2+3,x,5,1,1"]
    assert rows[0]["file"] == "'=data.csv"
    assert defused(' \t"+cmd') == "' \t'\"+cmd"


def test_refused_rows_never_replace_an_earlier_list_or_the_input(tmp_path):
    path = written(tmp_path, GOOD + "b,x,5,1,1\n")
    names = [loaded(path, edge="Click", skip_bad_rows=True)[1].refused_rows for _ in range(2)]
    assert names == ["data.refused.csv", "data-2.refused.csv"]
    assert "would overwrite" in stopped(path, edge="Click", skip_bad_rows=True, refused_rows=path)[1]
    assert loaded(written(tmp_path, GOOD), edge="Click", skip_bad_rows=True)[1].refused_rows is None


@pytest.mark.parametrize(
    "pack", [gzip.compress, lzma.compress, lambda data: pa.compress(data, "zstd", asbytes=True)]
)
def test_a_truncated_file_is_an_error_and_gives_no_half_row(tmp_path, pack):
    packed = pack("".join(["src,dst\n", *(f"u,{10**6 + number}\n" for number in range(60_000))]).encode())
    rows, error = stopped(written(tmp_path, packed[: len(packed) * 3 // 4]), edge="Click", skip_bad_rows=True)
    assert rows and column(rows, "dst") == list(range(10**6, 10**6 + len(rows)))
    assert f"line {len(rows) + 2}: the file is cut short or damaged" in error


def test_parquet_names_the_row(tmp_path):
    pq.write_table(pa.table({"src": ["a", "b", "c"], "dst": [1, 2, None]}), tmp_path / "x", row_group_size=2)
    rows, error = stopped(tmp_path / "x", edge="Click")
    assert len(rows) == 2 and "x row 3, column dst: the ID is missing" in error


@pytest.mark.parametrize("start", ['{"src": "a", ', '{"edge": "Click", "src": "a", '])
def test_json_lines_name_the_line(tmp_path, small_blocks, start):
    lines = [f'{start}"dst": {number}, "time": 5}}' for number in range(40)]
    lines[30:30] = ["", f'{start}"dst": true, "time": 5}}', start]
    path = written(tmp_path, "\n".join(lines))
    rows, error = stopped(path, edge="Click")
    assert column(rows, "dst") == list(range(30)) and "line 32" in error
    rows, result = loaded(path, edge="Click", skip_bad_rows=True)
    assert column(rows, "dst") == list(range(40))
    assert column(refused_rows(result), "line") == ["32", "33"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GOOD, {}, "with one of: --edge Click"),
        (GOOD, {"edge": "Clik"}, "did you mean 'Click'"),
        (GOOD, {"edge": "Click", "vertex": "User"}, "not both"),
        (GOOD, {"edge": "Click", "skip_bad_row": True}, "did you mean 'skip_bad_rows'"),
        (GOOD, {"edge": "Click", "time_unit": "sec"}, "time_unit cannot be 'sec'"),
        (GOOD, {"edge": "Click", "time": "whenever"}, "--time: 'whenever' is not a time"),
        (GOOD, {"edge": "Click", "encoding": "hex"}, "unknown encoding"),
        (GOOD, {"edge": "Click", "map": "src=scr"}, "no column 'scr'; did you mean 'src'"),
        (GOOD, {"edge": "Click", "map": "dwel=dwell"}, "did you mean 'dwell'"),
        (GOOD, {"edge": "Click", "columns": "src,dst"}, "names 2 columns, and the file has 5"),
        (b"src,dst\na,1\n\xff,2\n", {"edge": "Click", "encoding": "utf-8"}, "line 3: this is not utf-8 text"),
        ('[{"src": "a", "dst": 1}]', {"edge": "Click"}, "needs JSON Lines"),
        ("<!DOCTYPE html><html>", {"edge": "Click"}, "a web page"),
        (bytes(range(256)), {"edge": "Click"}, "is not delimited text"),
        (VARIATIONS["Parquet"][:-20], {"edge": "Click"}, "cut short or damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 35 else "",
)
def test_a_wrong_option_or_file_gets_one_message(tmp_path, content, options, message):
    assert message in stopped(written(tmp_path, content), **options)[1]


def test_a_missing_file_is_found_before_anything_loads(tmp_path):
    rows, error = stopped([written(tmp_path, GOOD), tmp_path / "absent.csv"], edge="Click")
    assert not rows and "absent.csv: no such file" in error


def mutated(content, generator):
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(data) + 1)
        sign = generator.choice([*b'",;\t \n\r#.-e09{}[\0\xff', generator.randrange(256)])
        data[at : at + generator.choice([0, 1, 1, 5, 60])] = bytes([sign]) * generator.choice([0, 1, 1, 25])
    return bytes(data)


@pytest.mark.parametrize("seed", range(3))
def test_damaged_files_end_in_rows_or_a_helios_error(tmp_path, seed):
    generator = random.Random(seed)
    for content in VARIATIONS.values():
        path = written(tmp_path, mutated(content, generator))
        with suppress(InvalidInput):
            rows, result = loaded(path, edge="Click", skip_bad_rows=True, refused_rows="refused.csv")
            assert result.loaded == len(rows)
        with suppress(InvalidInput):
            assert "[graph]" in draft_graph_file(str(path), {})
