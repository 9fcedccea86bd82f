"""An answer that is converted a piece at a time is the answer converted whole."""

from random import Random

import msgspec
import pytest

from helios.sample import from_msgpack, to_json, to_msgpack
from helios.web import pieces
from tests.kernels import walk_cases


@pytest.mark.parametrize("kinds", [("int", "string"), ("string", "int")])
@pytest.mark.parametrize("seeds", [0, 1, 40])
@pytest.mark.parametrize("names", [("x", "y", "z"), ("dtype", "id", "id")])
def test_in_each_encoding(kinds, seeds, names, monkeypatch):
    graph = walk_cases.GRAPH
    for old, new in zip("xyz", names, strict=True):
        graph = graph.replace(f" {old} = ", f" {new} = ")
    monkeypatch.setattr(walk_cases, "GRAPH", graph)
    for name, size in {"_PIECE_BYTES": 100, "_NUMBERS_AT_ONCE": 17, "_TEXTS_AT_ONCE": 7}.items():
        monkeypatch.setattr(pieces, name, size)
    case = walk_cases.Case(Random(0), kinds, [(0, "A", 6), (1, "B", 3), (2, "A", 2)], 1, 40, 0.9)
    body = case.query().answer(case.table.store, case.seeds(range(seeds)), True).msgpack
    for string_ids in (False, True):
        assert b"".join(pieces.json_pieces(body, string_ids)) == to_json(from_msgpack(body), string_ids)
    whole, joined = to_msgpack(from_msgpack(body), True), b"".join(pieces.string_id_pieces(body))
    assert msgspec.msgpack.decode(joined) == msgspec.msgpack.decode(whole)
