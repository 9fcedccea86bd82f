"""Avro as confluent-kafka's own serializer writes it."""

import json
import logging
from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference

from helios.errors import InvalidInput
from tests.cluster import eventually
from tests.sources.bank import Bank
from tests.sources.registry import PASSWORD, Registry, record_schema

MOMENT = datetime(2026, 3, 1, 12, 0, 0, 250_000, UTC)
MOMENT_US = 1_772_366_400_250_000
MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
PLAIN = record_schema("Plain", src="long", dst="long")


@pytest.fixture
def registry():
    with closing(Registry()) as registry:
        yield registry


def bank_of(folder, url, kind='edge = "Pays"'):
    return Bank(folder, f'{kind}\nformat = "avro"\nregistry = "{url}"')


def read(bank, *records):
    """As a sampler does, which asks again for the records that were held up."""
    waiting, reasons = list(records), []

    def is_through():
        reasons.extend(each.reason for each in bank.read(*waiting))
        del waiting[: bank.taken]
        return not waiting

    eventually(is_through)
    return reasons


def test_logical_types_are_read_as_the_schema_changes(tmp_path, registry):
    shop, records = UUID(int=7), []
    times = [
        ("long", "timestamp-millis", MOMENT),
        ("long", "timestamp-micros", MOMENT),
        ("long", "local-timestamp-micros", MOMENT.replace(tzinfo=None)),
        ("int", "date", date(1970, 1, 3)),
    ]
    for src, (kind, logical, time) in enumerate(times):
        fields = {"src": "long", "dst": {"type": "string", "logicalType": "uuid"}, "weight": ["null", MONEY]}
        schema = record_schema("Visit", **fields, time={"type": kind, "logicalType": logical})
        weight = Decimal("-12.25") if src else None
        records.append(registry.serializer(schema)({"src": src, "dst": shop, "weight": weight, "time": time}))
    bank = bank_of(tmp_path, registry.url, 'edge = "Visits"')
    assert read(bank, *records) == []
    weights, times_us = [1, -12.25, -12.25, -12.25], [MOMENT_US] * 3 + [2 * 86_400_000_000]
    assert bank.edges() == list(zip(range(4), [str(shop)] * 4, weights, times_us, strict=True))


def test_a_time_that_python_cannot_hold_matters_only_where_it_is_read(tmp_path, registry):
    millis = {"type": "long", "logicalType": "timestamp-millis"}
    write = registry.serializer(
        record_schema("Lease", src="long", dst="long", time=millis, until=["null", millis])
    )
    records = [write({"src": 1, "dst": 2, "time": time, "until": 2**63 - 1}) for time in (MOMENT, 2**63 - 1)]
    bank = bank_of(tmp_path, registry.url)
    [reason] = read(bank, *records)
    assert reason.startswith("time: ") and bank.edges() == [(1, 2, 1, MOMENT_US)]


def test_a_schema_may_refer_to_another(tmp_path, registry):
    registry.client.register_schema("party", Schema(json.dumps(record_schema("Party", id="long")), "AVRO"))
    text = json.dumps(record_schema("Payment", payer="Party", payee="Party"))
    write = registry.serializer(Schema(text, "AVRO", [SchemaReference("Party", "party", 1)]))
    bank = bank_of(tmp_path, registry.url, 'edge = "Pays"\nmap = { src = "payer.id", dst = "payee.id" }')
    assert read(bank, write({"payer": {"id": 1}, "payee": {"id": 2}})) == []
    assert bank.weights() == {(1, 2): 1}


def test_debeziums_encodings_are_read_from_the_avro_schema(tmp_path, registry):
    scaled = record_schema("Scaled", scale="int", value="bytes") | {
        "connect.name": "io.debezium.data.VariableScaleDecimal"
    }
    at = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    value = record_schema("Value", src="long", dst="long", weight=["null", scaled], at=["null", at])
    write = registry.serializer(
        record_schema("Envelope", before=["null", value], after=["null", "Value"], op="string")
    )
    after = {"src": 1, "dst": 2, "weight": {"scale": 1, "value": b"\xf1"}, "at": MOMENT_US}
    bank = bank_of(tmp_path, registry.url, 'edge = "Pays"\nenvelope = "debezium"\nmap = { time = "at" }')
    assert read(bank, write({"before": None, "after": after, "op": "c"})) == []
    assert bank.edges() == [(1, 2, -1.5, MOMENT_US)]


def test_a_delete_is_read_from_an_avro_key(tmp_path, registry):
    write_key = registry.serializer(PLAIN, "key")
    write = registry.serializer(record_schema("Envelope", after=["null", PLAIN], op="string"))
    keys = [{"src": 1, "dst": dst} for dst in (2, 3)]
    inserts = [(write_key(key), write({"after": key, "op": "c"})) for key in keys]
    bank = bank_of(tmp_path, registry.url, 'edge = "Follows"\nenvelope = "debezium"')
    assert read(bank, *inserts, (write_key(keys[0]), write({"after": None, "op": "d"}))) == []
    assert bank.weights() == {(1, 3): 1}


def test_bad_records_are_refused_and_the_rest_go_on(tmp_path, registry):
    good = registry.serializer(PLAIN)({"src": 1, "dst": 2})
    protobuf = registry.client.register_schema("p", Schema('syntax = "proto3";', "PROTOBUF"))
    invalid = registry.client.register_schema("i", Schema('{"type": "nothing"}', "AVRO"))
    nulls = registry.serializer(record_schema("Nulls", all={"type": "array", "items": "null"}))
    cases = {
        nulls({"all": []}): "an array of nulls",
        b"\0\0\0\0\x63\2\4": "the registry does not know the schema ID 99",
        b"\0" + protobuf.to_bytes(4): "Protobuf is not read",
        b"\0" + invalid.to_bytes(4): "is not valid Avro",
        good[:-1]: "not an Avro record of the schema ID 1",
        good + b"\2": "bytes are left over",
        b'{"src": 1}': "not Avro in a registry's frame",
    }
    bank = bank_of(tmp_path, registry.url)
    reasons = read(bank, *cases, good)
    assert all(expected in reason for expected, reason in zip(cases.values(), reasons, strict=True)), reasons
    assert bank.weights() == {(1, 2): 1}


@pytest.mark.parametrize(
    ("status", "cause"), [(503, "503"), (404, "404"), (401, "check the user and password")]
)
def test_a_registry_that_fails_holds_records_up_and_loses_none(tmp_path, registry, caplog, status, cause):
    caplog.set_level(logging.DEBUG)
    record, bank = registry.serializer(PLAIN)({"src": 1, "dst": 2}), bank_of(tmp_path, registry.url)
    registry.failure = status
    problem = eventually(lambda: (bank.read(record) == [] and bank.taken == 0) and bank.reader.format.problem)
    assert registry.address in problem and cause in problem
    registry.failure = None
    assert read(bank, record) == [] and bank.weights() == {(1, 2): 1} and bank.reader.format.problem is None
    assert PASSWORD[:4] not in problem + caplog.text


@pytest.mark.parametrize(
    "url", ["user:s3cret@127.0.0.1", "http://user:12/s3cret@127.0.0.1", "http://u:s3,cret@127.0.0.1"]
)
def test_a_bad_url_is_refused_without_being_quoted(tmp_path, url):
    with pytest.raises(InvalidInput, match="registry must be a URL") as caught:
        bank_of(tmp_path, url)
    assert "s3" not in str(caught.value)


def test_a_variable_that_is_not_set_is_named(tmp_path):
    with pytest.raises(InvalidInput, match="needs the environment variable NO_SUCH_REGISTRY"):
        bank_of(tmp_path, "${NO_SUCH_REGISTRY}")
