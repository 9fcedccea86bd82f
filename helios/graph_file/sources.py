"""Reads and checks a graph file's `[sources.NAME]` tables."""

import re

from helios import limits
from helios.errors import InvalidInput, shown
from helios.graph_file.tables import Table
from helios.schema.model import EdgeType, Schema, VertexType, is_replaced
from helios.schema.sources import Source
from helios.updates.fields import field_named, identity

_KEYS = ["topic", "edge", "vertex", "format", "envelope", "map", "time_unit", "start", "registry"]
_TOPIC = re.compile(r"[A-Za-z0-9_.-]{1,249}")


def read_sources(tables: Table, schema: Schema) -> tuple[dict[str, Source], dict[str, str]]:
    """The sources, and the `registry` of each that needs one."""
    if len(tables.values) > limits.MAX_SOURCES:
        raise tables.error(f"a graph can have up to {limits.MAX_SOURCES} sources")
    sources, registries = {}, {}
    for name, table in tables.children("source", _KEYS):
        sources[name] = _source(name, table, schema)
        if not isinstance(table.values.get("registry", ""), str):
            raise table.error("registry must be text in quotes")  # `get` would quote a password
        if sources[name].format == "avro":
            if "registry" not in table.values:
                raise table.error('Avro needs its schemas; add registry = "http://host:8081"')
            registries[name] = table.values["registry"]
    return sources, registries


def check_topic(topic: str) -> str:
    if not _TOPIC.fullmatch(topic):
        raise InvalidInput(
            f"{shown(topic)} is not a Kafka topic's name, which has letters, digits, _, . and -"
        )
    return topic


def _source(name: str, table: Table, schema: Schema) -> Source:
    if ("edge" in table.values) == ("vertex" in table.values):
        raise table.error("needs either edge or vertex, to name the type that its records are")
    if table.values.get("format") == "protobuf":
        raise table.error('Protobuf is not read; format is "json", "msgpack" or "avro"')
    edge, vertex = table.choice("edge", schema.edges, None), table.choice("vertex", schema.vertices, None)
    kind = schema.edges[edge] if edge else schema.vertices[vertex]
    topic = table.get("topic", str)
    try:
        check_topic(topic)
    except InvalidInput as error:
        raise table.error(str(error)) from None
    source = Source(
        name=name,
        topic=topic,
        edge=edge,
        vertex=vertex,
        format=table.choice("format", ["json", "msgpack", "avro"], "json"),
        envelope=table.choice("envelope", ["debezium"], None),
        map=_mapping(table.table("map"), kind),
        time_unit=table.choice("time_unit", ["s", "ms", "us", "ns"], None),
        start=table.choice("start", ["earliest", "latest"], "earliest"),
    )
    if source.envelope and is_replaced(kind) and source.map.get("time", "-") != "-":
        raise table.error(f"under Debezium, {kind.name} takes each change's own time; remove time from map")
    return source


def _mapping(table: Table, kind: EdgeType | VertexType) -> dict[str, str]:
    given = dict(table.values)
    if isinstance(given.get("features"), dict):  # TOML reads an unquoted `features.risk` as a nested table
        given |= {f"features.{name}": path for name, path in given.pop("features").items()}
    table, mapping = Table(table.place, given), {}
    for name in given:
        try:
            field = field_named(kind, name, "it")
        except InvalidInput as error:
            raise table.error(str(error)) from None
        if field in mapping:
            raise table.error(f"it names {field} twice")
        mapping[field] = path = table.get(name, str)
        if not all(path.split(".")) or (path == "-" and field in identity(kind)):
            raise table.error(
                f'{name} cannot be {shown(path)}; name a field, such as "payer_id" or "payer.id"'
            )
    return mapping
