"""No record can stop a source: whatever it holds, it gives updates that a sampler takes, or a refusal."""

import msgspec
from hypothesis import strategies as st

from helios.cluster.history import checked_sections
from helios.graph_file import parse_graph_file
from helios.log.interface import Fetched
from helios.sources.reading import SourceReader, open_format
from helios.wire.catalog import Catalog
from sampling_worker import routing
from sampling_worker.partition.ties import Ties
from tests.fuzzing import fuzzed
from tests.sources.bank import GRAPH, NOW_US

TYPES = ['edge = "Pays"', 'edge = "Follows"', 'edge = "Visits"', 'vertex = "Account"']
OPTIONS = ["", 'envelope = "debezium"', 'format = "msgpack"', 'map = { time = "at.time" }']
FILE = parse_graph_file(
    GRAPH
    + "".join(
        f'[sources.s{t}{o}]\ntopic = "t"\n{kind}\n{option}\n'
        for t, kind in enumerate(TYPES)
        for o, option in enumerate(OPTIONS)
    )
)
CATALOG = Catalog("id", 1, FILE.schema, 1)

NAMES = st.sampled_from(
    ["time", "weight", "deleted", "fee", "rank", "risk", "job", "emb", "emb_0", "emb_1", "features", "at"]
)
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.sampled_from(["", "7", "1e999", "AQ==", "2026-03-01", "__debezium_unavailable_value"]),
    st.text(max_size=3),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(NAMES, inner, max_size=2)
        | st.fixed_dictionaries({"scale": inner, "value": inner})
    ),
    max_leaves=3,
)
IDS = st.one_of(st.integers(0, 2), st.integers(0, 2), st.integers(0, 2), VALUES)
ROWS = st.builds(
    dict.__or__,
    st.fixed_dictionaries({"src": IDS, "dst": IDS, "id": IDS}),
    st.dictionaries(NAMES, VALUES, max_size=3),
)
CHANGES = st.fixed_dictionaries(
    {
        "op": st.sampled_from("cruud") | VALUES,
        "before": ROWS | VALUES,
        "after": ROWS,
        "source": st.fixed_dictionaries({"ts_ms": SCALARS}),
    }
)
ENCODINGS = st.sampled_from(
    ["io.debezium.time.Date", "io.debezium.time.NanoTimestamp", "org.apache.kafka.connect.data.Decimal"]
)
COLUMNS = st.lists(
    st.fixed_dictionaries(
        {"field": NAMES | st.just("src"), "name": ENCODINGS, "parameters": st.just({"scale": "1"})}
    ),
    max_size=3,
)
SCHEMAS = (
    COLUMNS.map(lambda fields: {"fields": [{"field": "after", "name": "Row", "fields": fields}]}) | VALUES
)
RECORDS = st.one_of(ROWS, CHANGES, st.fixed_dictionaries({"schema": SCHEMAS, "payload": CHANGES}), st.none())


@fuzzed(150, records=st.lists(st.tuples(st.none() | ROWS | VALUES, RECORDS), min_size=1, max_size=3))
def test_any_record_gives_sound_updates_or_a_refusal(records):
    for source in FILE.sources.values():
        encode, count = getattr(msgspec, source.format).encode, len(records)
        keys, values = (
            [b"" if each is None else encode(each) for each in column]
            for column in zip(*records, strict=True)
        )
        reader = SourceReader(FILE.schema, source, open_format(source, None))
        taken, updates, refused = reader.read(
            Fetched(values, [*range(count)], [1000] * count, count, keys), NOW_US
        )
        assert taken == count
        if not source.envelope:
            assert sum(len(each.batch) for each in updates) + len(refused) == count
        Ties().settle("t", FILE.schema, updates)
        for _, value in routing.placed(CATALOG, updates):
            checked_sections(value, FILE.schema)
