"""A file as people really save it gives the same updates as the clean one."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.files.loading import column, loaded, written

HEADER = ["src", "dst", "time", "weight", "dwell"]
ROWS = [
    ["José", "7", "1772366400", "2.5", "1234.5"],
    ["007", "-12", "1773477015", "1", "0.25"],
    ["NA", "4616189618054761146", "1775260799", "-3.75", ""],
    ["#tag", "9", "1769299200", "1500", "12"],
]
EXPECTED = [
    {"src": "José".encode(), "dst": 7, "time_us": 1772366400_000000, "weight": 2.5, "dwell": 1234.5},
    {"src": b"007", "dst": -12, "time_us": 1773477015_000000, "weight": 1, "dwell": 0.25},
    {"src": b"NA", "dst": 4616189618054761146, "time_us": 1775260799_000000, "weight": -3.75},
    {"src": b"#tag", "dst": 9, "time_us": 1769299200_000000, "weight": 1500, "dwell": 12},
]


def table(delimiter=",", header=HEADER, rows=ROWS, cell=str, end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in [header, *rows] if row)


def with_column(name, value):
    return table(header=[*HEADER, name], rows=[[*row, value] for row in ROWS])


def with_times(spelling, zone=UTC):
    times = [datetime.fromtimestamp(int(row[2]), zone).strftime(spelling) for row in ROWS]
    return table(rows=[[*row[:2], f'"{time}"', *row[3:]] for row, time in zip(ROWS, times, strict=True)])


def arrow_table():
    return pa.table(
        {
            "note": [["a"], [], None, ["b"]],
            "Source": pa.array([row[0] for row in ROWS], pa.large_string()).dictionary_encode(),
            "Target": column(EXPECTED, "dst"),
            "time": pa.array(
                [time * 1000 for time in column(EXPECTED, "time_us")], pa.timestamp("ns", "CET")
            ),
            "weight": pa.array([row[3] for row in ROWS]).cast(pa.decimal128(10, 2)),
            "features": [{"dwell": value} for value in column(EXPECTED, "dwell")],
        }
    )


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def as_arrow(new_writer):
    def write(file):
        with new_writer(file, arrow_table().schema) as writer:
            writer.write_table(arrow_table(), 3)

    return saved(write)


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("part/a.csv", table(rows=ROWS[:2]))
        archive.writestr("part/b.csv", table(rows=ROWS[2:]))
        archive.writestr("__MACOSX/._a.csv", b"\0\5\26\7")


def json_lines(shape):
    flat = [
        {
            "src": row["src"].decode(),
            "dst": row["dst"],
            "time": row["time_us"] // 10**6,
            "weight": row["weight"],
        }
        for row in EXPECTED
    ]
    features = [{"dwell": row["dwell"]} if "dwell" in row else {} for row in EXPECTED]
    return "".join(json.dumps(shape(*pair)) + "\n" for pair in zip(flat, features, strict=True))


CLEAN = table()
PARQUET = saved(lambda file: pq.write_table(arrow_table(), file, row_group_size=3))
INDIA, PACIFIC = timezone(timedelta(hours=5, minutes=30)), timezone(timedelta(hours=-8))
VARIATIONS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": table("\t", end="\r\n").encode("utf-16"),
    "UTF-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "a code page in an unused column": with_column("note", "X")
    .encode()
    .replace(b"X", "Привет".encode("cp1251")),
    "CRLF": table(end="\r\n"),
    "CR": table(end="\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": table("\t"),
    "pipes": table("|"),
    "double colons": table("::"),
    "semicolons": table(";"),
    "semicolons with decimal commas": table(";").replace(".", ","),
    "thousands separators": table(";")
    .replace(".", ",")
    .replace("1234,5", "1.234,5")
    .replace("1500", "1.500"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "Excel's sep line": "sep=;\n" + table(";"),
    "runs of spaces": table(" \t  ", cell=lambda cell: f"{cell or 'NA':>8}"),
    "runs of spaces with quotes": table("   ", cell='"{}"'.format),
    "spaces around cells": table(" , "),
    "spaces around quoted cells": table(", ", cell='"{}"'.format),
    "every cell quoted": table(cell='"{}"'.format),
    "a title": "Clicks, March 2026\nExported by the shop\n\n" + CLEAN,
    "a padded title": "Clicks;;;;\n;;;;\n" + table(";"),
    "comments": '% made "by hand\n# on Monday, late\n' + CLEAN.replace("007", "# a remark\n007") + "%end\n",
    "the header as a comment": "# Clicks\n# " + CLEAN,
    "empty rows": "\n" + table(end='\n\n,,,,\n  \n"","","","",""\n'),
    "quoted line breaks": with_column("note", '"one,\r\n\r\n# ""two""\nthree"'),
    "quotes inside a cell": with_column("note", '"Red" 5" nail"'),
    "headers in another case": table(header=["SRC", " Dst", "Time", "WEIGHT", "Dwell"]),
    "usual other names": table(header=["source", "target", "timestamp", "weight", "dwell"]),
    "the types' names": table(header=["user_id", "Item.id", "created_at", "weight", "dwell"]),
    "two unused columns with one name": table(
        header=[*HEADER, "x", "x"], rows=[[*r, "1", "2"] for r in ROWS]
    ),
    "extra columns": with_column("note", "hello world"),
    "a data frame's index": table(header=["", *HEADER], rows=[[str(n), *row] for n, row in enumerate(ROWS)]),
    "another column order": table(header=HEADER[::-1], rows=[row[::-1] for row in ROWS]),
    "a delimiter after each row": table(rows=[[*row, ""] for row in ROWS]),
    "a delimiter after the header": table(header=[*HEADER, ""]),
    "files joined with cat": (
        table(rows=ROWS[:2]).encode("utf-8-sig") + table(rows=ROWS[2:]).encode("utf-8-sig")
    ),
    "an int ID written as 7.0": CLEAN.replace(",7,", ",7.0,"),
    "fractional zeros": with_times("%Y-%m-%d %H:%M:%S.000000000"),
    "ISO with Z": with_times("%Y-%m-%dT%H:%M:%SZ"),
    "ISO without a zone": with_times("%Y-%m-%d %H:%M:%S"),
    "ISO with an offset": with_times("%Y-%m-%dT%H:%M:%S%z", INDIA),
    "an offset after a space": with_times("%Y-%m-%d %H:%M:%S -08:00", PACIFIC),
    "UTC by name": with_times("%Y-%m-%d %H:%M:%S UTC"),
    "year first with slashes": with_times("%Y/%m/%d %H:%M:%S"),
    "day first": with_times("%d/%m/%Y %H:%M:%S"),
    "day first with dots": with_times("%d.%m.%Y %H:%M:%S"),
    "month first with AM and PM": with_times("%m/%d/%Y %I:%M:%S %p"),
    "month names": with_times("%B %d, %Y %H:%M:%S"),
    "a short year": with_times("%d-%b-%y %H:%M:%S"),
    "mail dates": with_times("%a, %d %b %Y %H:%M:%S %z", PACIFIC),
    "web log dates": with_times("%d/%b/%Y:%H:%M:%S %z", INDIA),
    "the date command": with_times("%a %b %d %H:%M:%S UTC %Y"),
    "compact ISO": with_times("%Y%m%dT%H%M%SZ"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": saved(zipped),
    "Parquet": PARQUET,
    "gzipped Parquet": gzip.compress(PARQUET),
    "an Arrow file": as_arrow(pa.ipc.new_file),
    "an Arrow stream": as_arrow(pa.ipc.new_stream),
    "flat JSON Lines": json_lines(lambda row, features: row | features),
    "JSON Lines in UTF-16": json_lines(lambda row, features: row | {"features": features}).encode("utf-16"),
    "JSON Lines in Windows-1252": json_lines(lambda row, features: row | features)
    .replace("\\u00e9", "é")
    .encode("cp1252"),
    "update records": json_lines(lambda row, features: {"edge": "Click", **row, "features": features}),
}


def test_the_clean_file_gives_its_rows_and_no_notice(tmp_path):
    rows, result = loaded(written(tmp_path, CLEAN), edge="Click")
    assert rows == EXPECTED
    assert (result.loaded, result.refused, result.notices) == (4, 0, [])


@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_gives_the_clean_files_rows(tmp_path, name):
    clean, _ = loaded(written(tmp_path, CLEAN), edge="Click")
    assert loaded(written(tmp_path, VARIATIONS[name], "no-extension"), edge="Click")[0] == clean


@pytest.mark.parametrize("name", ["CRLF", "gzip", "zstd", "zip", "Parquet", "an Arrow stream"])
def test_stdin_reads_like_a_file(monkeypatch, name):
    content = VARIATIONS[name]
    stdin = io.TextIOWrapper(io.BytesIO(content.encode() if isinstance(content, str) else content))
    monkeypatch.setattr(sys, "stdin", stdin)
    assert loaded("-", edge="Click")[0] == EXPECTED


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " "])
def test_a_file_without_a_header_takes_columns_by_position(tmp_path, delimiter):
    path = written(tmp_path, table(delimiter, header=None, cell=lambda cell: cell or "NA"))
    assert loaded(path, edge="Click", columns="src,dst,time,weight,dwell")[0] == EXPECTED


def test_columns_override_a_header_without_loading_it(tmp_path):
    path = written(tmp_path, table(header=list("abcde")))
    rows, result = loaded(path, edge="Click", columns=HEADER)
    assert rows == EXPECTED
    assert "line 1 was taken as a header" in result.notices[0]


def test_two_columns_named_after_one_type_are_its_two_ends(tmp_path):
    clean, _ = loaded(written(tmp_path, "src,dst,time\na,b,5\n"), edge="Follows")
    rows, result = loaded(written(tmp_path, "User.id|User.id|time\na|b|5\n"), edge="Follows")
    assert rows == clean
    assert "took column 1 (User.id) as the source" in result.notices[0]


def test_a_folder_loads_its_data_files_in_order(tmp_path):
    folder = tmp_path / "export"
    (folder / "day=2").mkdir(parents=True)
    written(folder, table(rows=ROWS[:3]), "a.csv")
    written(folder / "day=2", table(rows=ROWS[3:]), "b.csv")
    for name in ["_SUCCESS", ".a.csv.crc", "a.refused.csv"]:
        written(folder, b"\0\1\2junk", name)
    assert loaded(folder, edge="Click")[0] == EXPECTED


def test_a_declared_code_page_is_used(tmp_path):
    path = written(tmp_path, "src,dst,time\nИван,1,5\n".encode("cp1251"))
    assert column(loaded(path, edge="Click", encoding="cp1251")[0], "src") == ["Иван".encode()]


@pytest.mark.parametrize(
    ("name", "notice"),
    [
        ("Windows-1252", "read as Windows-1252, as in 'José'"),
        ("a title", "skipped line 1 and 1 more as a title"),
        ("day first", "read dates with the day first"),
        ("extra columns", "columns not loaded: note"),
    ],
)
def test_what_was_assumed_is_said(tmp_path, name, notice):
    _, result = loaded(written(tmp_path, VARIATIONS[name]), edge="Click")
    assert [notice in given for given in result.notices] == [True]
