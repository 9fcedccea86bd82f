from decimal import Decimal

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from helios.errors import BadValue, InvalidInput
from helios.graph_file import parse_graph_file
from helios.schema.categories import hash_of, hashes_of
from helios.updates.build import vertex_batch
from helios.updates.checks import check_unplaced
from helios.updates.records import decode_records

NOW_US = 1_700_000_000_000_000
SCHEMA = parse_graph_file("""
[graph]
name = "g"
[vertices.A.features]
job = { values = ["baker", "nurse"] }
rooms = { values = ["1", "2", "3+"] }
zip = { buckets = 1000 }
""").schema


def written(values, name="zip"):
    batch = vertex_batch(SCHEMA, "A", np.arange(len(values)), now_us=NOW_US, features={name: values})
    check_unplaced(SCHEMA, batch, NOW_US)
    return stored(batch.features[name])


def stored(column):
    return [int(value) if sent else None for value, sent in zip(column.values, column.present, strict=True)]


def hashes(*texts):
    return [text and hash_of(text) for text in texts]


TEXTS = ["nurse", None, "bäcker", "nurse"]


@pytest.mark.parametrize(
    "column",
    [
        TEXTS,
        tuple(TEXTS),
        ["nurse", float("nan"), "bäcker".encode(), np.str_("nurse")],
        ["nurse", pd.NA, "bäcker", "nurse"],
        np.array(TEXTS, object),
        np.array([text or "" for text in TEXTS]),
        np.array([(text or "").encode() for text in TEXTS]),
        np.array(TEXTS, np.dtypes.StringDType(na_object=None)),
        np.ma.array(["nurse", "x", "bäcker", "nurse"], mask=[0, 1, 0, 0]),
        pd.Series(TEXTS, index=[3, 2, 1, 0]),
        pd.Series(TEXTS, dtype=object),
        pd.Series(TEXTS, dtype="string"),
        pd.Series(TEXTS, dtype="category"),
        pd.Categorical(TEXTS, ["unused" * 1000, "nurse", "bäcker"]),
        pd.Categorical(TEXTS, [1.5, "nurse", "bäcker"]),
        pa.array(["x", *TEXTS])[1:],
        pa.array(TEXTS, pa.large_string()),
        pa.array(TEXTS, pa.string_view()),
        pa.array(TEXTS).dictionary_encode(),
        pa.array(TEXTS).dictionary_encode(null_encoding="encode"),
        pa.chunked_array([pa.array(part).dictionary_encode() for part in (TEXTS[:2], TEXTS[2:])]),
    ],
)
def test_every_kind_of_column_gives_the_hashes_of_its_texts(column):
    assert written(column) == written(column, "job") == hashes(*TEXTS)


@pytest.mark.parametrize(
    "column",
    [
        [1234, None, "1234"],
        [1234.0, None, Decimal(1234)],
        np.array([1234, np.nan, 1234], np.float32),
        pd.Series([1234, None, 1234]),
        pd.Series([1234, None, "1234"]),
        pd.Series([1234, None, 1234], dtype="Int64"),
        pd.Categorical([1234, None, 1234]),
        pa.array([1234, None, 1234], pa.uint16()),
    ],
)
def test_a_whole_number_stands_for_its_digits(column):
    assert written(column) == written(column, "rooms") == hashes("1234", None, "1234")


@pytest.mark.parametrize("column", [[], np.array([]), pa.array([], pa.string()), [None], pa.nulls(2)])
def test_a_column_may_have_no_text(column):
    assert written(column) == [None] * len(column)


@pytest.mark.parametrize("column", [["baker", 2], np.array([np.nan, 2]), pa.array([None, 2])])
def test_the_number_of_a_listed_value_is_not_taken_for_it(column):
    with pytest.raises(BadValue, match=r"2 is a number.*send the text, such as 'baker'") as refused:
        written(column, "job")
    assert refused.value.row == 1


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (True, "the boolean true is not text"),
        (1.5, "the float 1.5 is not text"),
        (2.0**53, "is not text"),
        (np.float32(2**24), "is not text"),
        (float("inf"), "is not text"),
        (["a"], "is not text"),
        ({"a": 1}, "is not text"),
        ("\ud800", "not UTF-8"),
        (b"\xff", "not UTF-8"),
        ("é" * 513, "longer than 1,024 bytes"),
    ],
)
def test_every_row_with_another_value_is_named(value, reason):
    with pytest.raises(BadValue, match=reason) as refused:
        written([1, value, "a", value])
    assert [refused.value.row, *dict(refused.value.later)] == [1, 3]


@pytest.mark.parametrize("column", ["ab", ["a"], pa.array(["a"]), pa.scalar("ab"), np.ones((2, 2))])
def test_a_column_of_another_shape_is_refused(column):
    with pytest.raises(InvalidInput, match=r"features\.zip"):
        vertex_batch(SCHEMA, "A", [1, 2], now_us=NOW_US, features={"zip": column})


def test_a_large_float_is_refused_and_the_int_that_equals_it_is_not():
    with pytest.raises(BadValue) as refused:
        written([2.0**60, 2**60])
    assert [refused.value.row, *dict(refused.value.later)] == [0]


def test_many_texts_hash_as_each_does_alone():
    texts = [f"{index}é\0"[: index % 7] + "x" * (index % 30) for index in range(500)] + ["y" * 300]
    assert hashes_of([text.encode() for text in texts]).tolist() == list(map(hash_of, texts))


@pytest.mark.parametrize("encode", [msgspec.json.encode, msgspec.msgpack.encode])
@pytest.mark.parametrize("repeats", [1, 30])
def test_records_agree_with_columns_and_a_bad_one_is_refused_alone(encode, repeats):
    sent = ["a", 1234, None, "", 1234.0] * repeats + [True]
    raws = [encode({"vertex": "A", "id": 1, "features": {"zip": value}}) for value in sent]
    batches, refusals = decode_records(SCHEMA, raws, NOW_US)
    assert [index for index, _ in refusals] == [len(sent) - 1]
    found = [value for batch in batches if batch.features for value in stored(batch.features["zip"]) if value]
    assert found == hashes("a", "1234", "1234") * repeats
    assert sum(map(len, batches)) == len(sent) - 1
