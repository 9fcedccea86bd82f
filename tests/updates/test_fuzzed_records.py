"""Any bytes end as updates or as refusals, and a record fares the same whatever stands beside it."""

import json
from collections import Counter

import msgspec
import numpy as np
from hypothesis import example
from hypothesis import strategies as st
from msgspec.structs import asdict

from helios.cluster import changes, topics
from helios.errors import InvalidInput
from helios.graph_file import parse_graph_file
from helios.log.interface import Address, Fetched
from helios.updates.checks import check_placed, check_unplaced
from helios.updates.records import decode_records
from helios.wire.catalog import Catalog
from helios.wire.messages import decode_history
from serving_worker.writes import _placed
from tests.fuzzing import fuzzed
from tests.graphs import SHOP
from tests.routing import route

NOW_US = 1_772_366_400 * 10**6
WIDE = 300
FILE = parse_graph_file(SHOP.replace('category = "int64"', f'category = "int64", wide = "float32[{WIDE}]"'))
CATALOG = changes.with_graph_file(Catalog("g", 1, FILE.schema, 1), FILE, None, False)

INTEGERS = (
    st.integers(-3, 3)
    | st.integers(-(2**63), 2**63 - 1)
    | st.sampled_from([2**24 + 1, 2**53 + 1, 2**60 + 2**36 + 1])
)
NUMBERS = st.integers(-9, 9) | st.floats(-6e4, 6e4) | INTEGERS
NAMES = st.sampled_from(["a", "7", "é" * 128]) | st.text(min_size=1, max_size=4) | INTEGERS
ITEMS = INTEGERS | INTEGERS.map(str)
TIMES = st.one_of(
    st.integers(-(10**10), NOW_US // 10**6),
    st.floats(-1e10, NOW_US / 10**6),
    st.datetimes().map(lambda time: time.isoformat()),
    st.sampled_from(["100", "1.5", "2026-03-01", "2026-03-01T00:00:00Z", "0001-01-01T00:00+23:59"]),
)
SCALARS = st.one_of(
    st.sampled_from(
        [None, True, False, "", "a\0", " 7", "٧", "1e3", "NaN", 2**63, 2**64 - 1, 1e39, 1e-60, -0.0]
    ),
    st.sampled_from(["Click", "Item", b"a", msgspec.msgpack.Ext(1, b"a"), msgspec.msgpack.Ext(-1, bytes(4))]),
    st.floats(),
    INTEGERS,
    st.text(max_size=4),
)
ODD = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=1),
    max_leaves=4,
)


def vectors(size):
    return st.lists(NUMBERS, min_size=size, max_size=size)


def shaped(always, features=None, **sometimes):
    features = st.fixed_dictionaries({}, optional=features or {})
    return st.fixed_dictionaries(always, optional={"time": TIMES, "features": features, **sometimes})


KINDS = [
    shaped({"edge": st.just("Click"), "src": NAMES, "dst": ITEMS}, {"dwell": NUMBERS}, weight=NUMBERS),
    shaped({"edge": st.just("CoPurchase"), "src": ITEMS, "dst": ITEMS}, weight=NUMBERS),
    shaped({"edge": st.just("Follows"), "src": NAMES, "dst": NAMES}, delete=st.booleans()),
    shaped({"edge": st.just("Pays"), "src": NAMES, "dst": NAMES, "id": NAMES}),
    shaped(
        {"vertex": st.just("User"), "id": NAMES}, {"age": NUMBERS, "taste": vectors(3)}, delete=st.booleans()
    ),
    shaped(
        {"vertex": st.just("Item"), "id": ITEMS},
        {"embedding": vectors(2), "category": NUMBERS, "wide": NUMBERS.map(lambda number: [number] * WIDE)},
        delete=st.booleans(),
    ),
]
KEYS = st.sampled_from(
    ["edge", "vertex", "src", "dst", "id", "time", "weight", "delete", "features", "other"]
)
FEATURES = st.sampled_from(["dwell", "age", "taste", "embedding", "category", "wide"])


@st.composite
def encoded(draw, kind):
    """A good record, or one with a value replaced, a key left out, or a few bytes changed."""
    record, fault = draw(kind), draw(st.sampled_from([None, None, None, "value", "feature", "key", "bytes"]))
    if fault == "value":
        record[draw(KEYS)] = draw(ODD)
    elif fault == "feature":
        record.setdefault("features", {})[draw(FEATURES)] = draw(
            ODD | st.lists(SCALARS, min_size=2, max_size=3)
        )
    elif fault == "key":
        del record[draw(st.sampled_from(list(record)))]
    as_json = draw(st.booleans())
    raw = json.dumps(record, default=repr).encode() if as_json else msgspec.msgpack.encode(record)
    return draw(spliced(raw)) if fault == "bytes" else raw


def spliced(raw):
    pieces = st.binary(max_size=3) | st.sampled_from(
        [b"\xef\xbb\xbf", b"\\ud800", b"9" * 400, b"e999", b"\n", b"["]
    )
    return st.builds(
        lambda at, cut, piece: raw[:at] + piece + raw[at + cut :],
        st.integers(0, len(raw)),
        st.integers(0, 3),
        pieces,
    )


# Mostly of one type, since those are the ones that share a batch.
RAWS = st.sampled_from([*KINDS, st.one_of(KINDS)]).flatmap(
    lambda kind: st.lists(encoded(kind), min_size=1, max_size=6)
)


def decoded(raws):
    batches, refusals = decode_records(FILE.schema, raws, NOW_US)
    for batch in batches:
        check_unplaced(FILE.schema, batch, NOW_US)
    assert sum(map(len, batches)) + len(refusals) == len(raws)
    assert all(0 < len(reason.encode()) < 1000 for _, reason in refusals)
    return Counter(update_of(batch, row) for batch in batches for row in range(len(batch))), dict(refusals)


def update_of(batch, row):
    fields = asdict(batch)
    deleted, features = fields.pop("deleted"), fields.pop("features")
    return (
        *(value[row].item() if isinstance(value, np.ndarray) else value for value in fields.values()),
        deleted is not None and deleted[row],
        frozenset((name, each.values[row].tobytes()) for name, each in features.items() if each.present[row]),
    )


@fuzzed(120, raws=RAWS)
@example(
    raws=[b'{"edge": "Click", "src": "a", "dst": 0, "weight": %a}' % w for w in (2**60 + 2**36 + 1, 0.5)]
)
def test_a_records_fate_does_not_depend_on_the_records_beside_it(raws):
    updates, refusals = decoded(raws)
    alone = [decoded([raw]) for raw in raws]
    assert list(refusals) == [index for index, (_, refused) in enumerate(alone) if refused]
    assert updates == sum((each for each, _ in alone), Counter())


FRAMINGS = [
    b"\n".join,
    b"\r\n".join,
    lambda raws: b"[%s]" % b",".join(raws),
    lambda raws: bytes([0x90 + len(raws)]) + b"".join(raws),
]
BODIES = st.builds(lambda frame, raws: frame(raws), st.sampled_from(FRAMINGS), RAWS)
GOOD = b'{"vertex": "Item", "id": 1}'


@fuzzed(120, body=BODIES | BODIES.flatmap(spliced) | st.binary())
def test_any_bytes_are_taken_or_refused_over_http_and_never_stop_the_stream(body):
    try:
        _, written = _placed(CATALOG, body)
    except InvalidInput as error:
        assert 0 < len(str(error).encode()) < 1000
        written = []
    fetched = Fetched([body, GOOD], [0, 1], [1000, 1000], 2)
    history, rejections = route(CATALOG, Address(topics.UPDATES, 0), fetched, NOW_US)
    assert history and all(json.loads(value)["offset"] == 0 for _, value in rejections)
    for _, value in written + history:
        for batch in decode_history(value):
            check_placed(FILE.schema, batch)
