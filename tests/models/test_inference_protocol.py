"""What is sent to a model server, and what is believed of its reply."""

import json

import numpy as np
import pytest

from helios.errors import CorruptData
from helios.models.inference_protocol import (
    JSON_LENGTH_HEADER,
    Body,
    binary_request,
    json_request,
    read_reply,
)
from helios.models.manifest import Column

WANTED = {"a": Column("float32", (2,)), "b": Column("int64", ())}
A = {"name": "a", "datatype": "FP32", "shape": [2, 2], "data": [1, 2.5, 3, 4]}
B = {"name": "b", "datatype": "INT64", "shape": [2], "data": [7, 2**62 + 1]}
TENSORS = {
    "BOOL": np.array([True, False]),
    "FP16": np.array([[0.1, 65504]], np.float16),
    "INT64": np.array([[2**63 - 1, 1], [2, 3]]).T,
    "INT32": np.empty((2, 0), np.int32),
    "FP32": np.random.default_rng(0).normal(size=(10_000, 4)).astype(np.float32),
}


def sized(output, size):
    return output | {"data": None, "parameters": {"binary_data_size": size}}


def reply(*outputs, tail=None, id="r"):
    head = json.dumps({"id": id, "outputs": outputs}).encode()
    return Body(head + (tail or b""), {} if tail is None else {JSON_LENGTH_HEADER: str(len(head))})


def test_tensors_of_every_type_keep_their_values_in_both_forms():
    as_json, binary = json.loads(json_request("r", TENSORS, []).content), binary_request("r", TENSORS, [])
    at = int(binary.headers[JSON_LENGTH_HEADER])
    heads = json.loads(binary.content[:at])["inputs"]
    for (name, array), listed, head in zip(TENSORS.items(), as_json["inputs"], heads, strict=True):
        for each in (listed, head):
            assert (each["name"], each["datatype"], each["shape"]) == (name, name, list(array.shape))
        raw = binary.content[at : (at := at + head["parameters"]["binary_data_size"])]
        for flat in (np.array(listed["data"], array.dtype), np.frombuffer(raw, array.dtype)):
            np.testing.assert_array_equal(flat.reshape(array.shape), array)
    assert at == len(binary.content)


@pytest.mark.parametrize(
    "body",
    [
        reply(B, A, id=None),
        reply(A, B | {"shape": [2, 1]}),
        reply(A | {"data": [[1, 2.5], [3, 4]]}, B),
        reply(
            *(sized(B, 16), sized(B | {"name": "other"}, 3), sized(A, 16)),
            tail=np.array(B["data"]).tobytes() + b"abc" + np.float32(A["data"]).tobytes(),
        ),
        reply(sized(A, 16), B, tail=np.float32(A["data"]).tobytes()),
    ],
)
def test_outputs_are_found_by_name_in_any_form(body):
    found = [(name, a.dtype.name, a.tolist()) for name, a in read_reply(body, "r", WANTED, 2).items()]
    assert found == [("a", "float32", [[1, 2.5], [3, 4]]), ("b", "int64", B["data"])]


def test_a_model_may_give_nan():
    found = read_reply(reply(A | {"data": [None, np.nan, np.inf, 0]}, B), "r", WANTED, 2)
    np.testing.assert_array_equal(found["a"], [[np.nan, np.nan], [np.inf, 0]])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (Body(b"<html>", {}), "not a reply"),
        (Body(b"", {}), "not a reply"),
        (Body(b"[" * 50_000, {}), "not a reply"),
        (Body(b'{"predictions": []}', {}), "not a reply"),
        (Body(reply(A, B).content, {JSON_LENGTH_HEADER: "9999"}), "said to have 9,999"),
        (Body(reply(A, B).content, {JSON_LENGTH_HEADER: "x"}), "not a reply"),
        (reply(A, B, id="earlier"), "another request"),
        (reply(A), "lacks b"),
        (reply(A, B, A), "a twice"),
        (reply(A | {"datatype": "FP64"}, B), "type 'FP64', not 'FP32'"),
        (reply(A | {"shape": [1, 4]}, B), r"shape \[1, 4\], not \[2, 2\]"),
        (reply(A, B | {"shape": [3], "data": [1, 2, 3]}), r"shape \[3\], not \[2\]"),
        *[
            (reply(A | {"data": data}, B), "data of a")
            for data in (None, [1], [[1, 2, 3], [4]], [[1], [2], [3], [4]], [1, 2, 3, "4"], [1, 2, 3, 1e99])
        ],
        *[(reply(A, B | {"data": [1, bad]}), "data of b") for bad in (1.5, True, None, 2**63)],
        (reply(sized(A, 12), B, tail=bytes(12)), "12 bytes, not 16"),
        (reply(sized(A, 16), B, tail=bytes(15)), "announces"),
        (reply(sized(A, -1), B, tail=bytes(17)), "announces"),
        (reply(sized(A, 16), B, tail=bytes(17)), "belong to no output"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reply_that_does_not_fit_is_refused(body, words):
    with pytest.raises(CorruptData, match=words):
        read_reply(body, "r", WANTED, 2)
