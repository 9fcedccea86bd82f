"""Reads and checks the TOML file that describes a graph."""

import codecs
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from helios import limits
from helios.errors import InvalidInput, shown, suggest
from helios.graph_file.sources import read_sources
from helios.graph_file.tables import Table
from helios.graph_file.tables import check_name as check_name
from helios.log.interface import MAX_MESSAGE_BYTES, TopicOptions
from helios.query.plan import plan_query
from helios.schema.durations import duration_text
from helios.schema.model import BOTH, SIDES_BY_NAME, EdgeType, Feature, Schema, VertexType, stored_from
from helios.schema.sources import Source

_FEATURE_TYPE = re.compile(r"(float32|float16|int64)(?:\[([1-9][0-9]{0,8})\])?")
_MODEL_ROUTE = re.compile(r".*/v2/models/[^/]+(/versions/[^/]+)?")
# With any of these, Kafka could drop records that are still needed.
_FIXED_TOPIC_CONFIG = ("cleanup.policy", "retention.bytes", "retention.ms")
_MODEL_KEYS = ["query", "queries", "window", "publish"]
DEFAULT_WINDOW_US = 20_000
DEFAULT_SERVER_TIMEOUT_US = 1_000_000


class ModelKeys(NamedTuple):
    """How a model is to be run, by the graph file or by an install."""

    queries: tuple[tuple[str | None, str], ...] = ()
    window_us: int = DEFAULT_WINDOW_US
    publish: bool = False


@dataclass(frozen=True)
class ModelEntry:
    path: Path
    queries: dict[str | None, str]
    """Role to query name. A model of single seeds has the one role None, and one of the whole graph has none."""
    content: bytes | None = None
    """What to load instead of the file, which may have changed since it was checked."""
    window_us: int = DEFAULT_WINDOW_US
    publish: bool = False
    url: str | None = None
    """Of an Open Inference Protocol server that runs the model in the service's place."""
    timeout_us: int = DEFAULT_SERVER_TIMEOUT_US

    @property
    def keys(self) -> ModelKeys:
        return ModelKeys(tuple(self.queries.items()), self.window_us, self.publish)


@dataclass(frozen=True)
class GraphFile:
    schema: Schema
    queries: dict[str, str]
    models: dict[str, ModelEntry]
    kafka: dict[str, str | int | bool]
    topics: TopicOptions = field(default_factory=TopicOptions)
    sources: dict[str, Source] = field(default_factory=dict)
    registries: dict[str, str] = field(default_factory=dict, repr=False)
    """Each source's `registry` as it is written. It may hold a password, so it stays out of the catalog."""


def read_graph_file(path: str | PathLike[str]) -> GraphFile:
    return read_graph_file_and_text(path)[0]


def read_graph_file_and_text(path: str | PathLike[str]) -> tuple[GraphFile, str]:
    try:
        raw = Path(path).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        return parse_graph_file(text, Path(path).parent), text
    except OSError as error:
        raise InvalidInput(f"cannot read the graph file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"{path} line {line}: not UTF-8 text; save the graph file as UTF-8") from None
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None


def parse_graph_file(text: str, folder: Path = Path()) -> GraphFile:
    """`folder` is where relative model paths start."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"not valid TOML: {error}") from None
    root = Table(
        "", document, ["graph", "vertices", "edges", "queries", "models", "kafka", "topics", "sources"]
    )
    schema = _schema(root)
    queries = _queries(root.table("queries"), schema)
    models = {
        name: _model(table, queries, folder)
        for name, table in root.table("models").children("model", ["path", "url", "timeout", *_MODEL_KEYS])
    }
    topics = _topic_options(root.table("topics", ["replication", "config"]))
    sources = read_sources(root.table("sources"), schema)
    return GraphFile(schema, queries, models, _flattened(root.table("kafka")), topics, *sources)


def parse_model_keys(values: dict[str, Any], queries: Iterable[str]) -> ModelKeys:
    """Those of an install, which are a graph file's without `path`."""
    if "url" in values:
        raise InvalidInput(
            "an installed model cannot have a url: it would make the service call that address"
        )
    return _model_keys(Table("", values, _MODEL_KEYS), list(queries))


def _schema(root: Table) -> Schema:
    graph = root.table(
        "graph", ["name", "time_unit", "salt", "partitions", "max_future", "clock", "history_retention"]
    )
    vertices = {
        name: VertexType(
            name=name,
            id=table.choice("id", ["int", "string"], "int"),
            features=_features(table.table("features")),
            ttl_us=table.duration("ttl"),
        )
        for name, table in root.table("vertices").children("vertex type", ["id", "features", "ttl"])
    }
    edge_keys = ["from", "to", "features", "id", "ttl", "directed", "kind", "partition"]
    edges = {
        name: _edge(name, table, vertices)
        for name, table in root.table("edges").children("edge type", edge_keys)
    }
    _check_listed_bytes([*vertices.values(), *edges.values()])
    return Schema(
        name=check_name(graph.get("name", str), "graph"),
        vertices=vertices,
        edges=edges,
        time_unit=graph.choice("time_unit", ["s", "ms", "us", "ns"], "s"),
        salt=graph.number("salt", -(2**63), 2**63 - 1, 0),
        partitions=graph.number("partitions", 1, limits.MAX_PARTITIONS, 8),
        max_future_us=graph.duration("max_future", "1d"),
        clock=graph.choice("clock", ["wall", "event"], "wall"),
        history_retention_us=graph.duration("history_retention"),
    )


def _edge(name: str, table: Table, vertices: dict[str, VertexType]) -> EdgeType:
    for end in ("from", "to"):
        if (kind := table.get(end, str)) not in vertices:
            raise table.error(f"{end} = {shown(kind)} has no [vertices] table; {suggest(kind, vertices)}")
    edge = EdgeType(
        name=name,
        source=table.values["from"],
        destination=table.values["to"],
        features=_features(table.table("features")),
        id=table.choice("id", ["int", "string"], None),
        ttl_us=table.duration("ttl"),
        directed=table.get("directed", bool, True),
        kind=table.choice("kind", ["event", "state"], "event"),
        sides=SIDES_BY_NAME.get(table.choice("partition", SIDES_BY_NAME, None)),
    )
    if edge.kind == "state" and edge.id:
        raise table.error("a state edge is known by its two ends, so it takes no id")
    if not edge.directed and edge.sides not in (None, BOTH):
        raise table.error('an undirected edge belongs to both its ends, so partition must be "both"')
    return edge


def _features(table: Table) -> dict[str, Feature]:
    features: dict[str, Feature] = {}
    offset = 0
    for name in table.names("feature"):
        features[name] = _feature(table, name, offset)
        offset = features[name].end
    if len(features) > limits.MAX_FEATURES or offset > limits.MAX_FEATURE_BYTES:
        raise table.error(
            f"a type can have {limits.MAX_FEATURES} features of {limits.MAX_FEATURE_BYTES >> 10} KiB in all"
        )
    return features | stored_from(0, features.values())


def _feature(table: Table, name: str, offset: int) -> Feature:
    given = table.values[name]
    if isinstance(given, dict):
        category = table.table(name, ["values", "buckets"])
        if len(given) != 1:
            raise category.error("a category needs either values or buckets" + ", not both" * bool(given))
        if "values" in given:
            return Feature(name, "int64", (), offset, values=_listed_values(category))
        return Feature(
            name, "int64", (), offset, buckets=category.number("buckets", 1, limits.MAX_BUCKETS, 1)
        )
    match = _FEATURE_TYPE.fullmatch(given.replace(" ", "")) if isinstance(given, str) else None
    if not match:
        raise table.error(
            f"{name} cannot be {shown(given)}; a feature is float32, float16 or int64, alone or with a length, "
            'such as float32[16]. Text is a category: { values = ["a", "b"] } or { buckets = 1000 }'
        )
    dtype: Any = match[1]
    return Feature(name, dtype, (int(match[2]),) if match[2] else (), offset)


def _listed_values(category: Table) -> tuple[str, ...]:
    values = category.get("values", list)
    if not values:
        raise category.error("values is empty; list at least one text, or use buckets")
    seen = set()
    for value in values:
        if not isinstance(value, str):
            raise category.error(f"each of values must be text in quotes, not {shown(value)}")
        if not value:
            raise category.error("values cannot hold empty text, which means that no value was sent")
        if len(value.encode()) > limits.MAX_CATEGORY_BYTES:
            raise category.error(
                f"the value {shown(value)} is longer than {limits.MAX_CATEGORY_BYTES:,} bytes"
            )
        if value in seen:
            raise category.error(f"values has {shown(value)} twice")
        seen.add(value)
    return tuple(values)


def _check_listed_bytes(kinds: Iterable[VertexType | EdgeType]) -> None:
    values = [value for kind in kinds for feature in kind.features.values() for value in feature.values]
    if sum(len(value.encode()) for value in values) > limits.MAX_LISTED_BYTES:
        raise InvalidInput(
            f"the categories' values can take {limits.MAX_LISTED_BYTES >> 10} KiB in all; "
            "use buckets for the longest lists"
        )


def _queries(table: Table, schema: Schema) -> dict[str, str]:
    queries = {name: table.get(name, str) for name in table.names("query")}
    for name, text in queries.items():
        try:
            plan_query(text, schema)
        except InvalidInput as error:
            raise table.error(f"{name}: {error}") from None
    return queries


def _model(table: Table, queries: dict[str, str], folder: Path) -> ModelEntry:
    keys = _model_keys(table, list(queries))
    path, url = folder / table.get("path", str), _server_url(table)
    if url is None and "timeout" in table.values:
        raise table.error("timeout is for a model with a url")
    if url is not None and not keys.queries:
        raise table.error("url is for a model of samples, so it needs a query; graph workers run the others")
    timeout_us = table.duration("timeout") or DEFAULT_SERVER_TIMEOUT_US
    return ModelEntry(path, dict(keys.queries), None, keys.window_us, keys.publish, url, timeout_us)


def _server_url(table: Table) -> str | None:
    """No error quotes it, or passes on what the parser says of it, since it may hold a password."""
    if "url" not in table.values:
        return None
    url = table.values["url"]
    if fault := _url_fault(url):
        raise table.error(f'url {fault}; write it like "http://host:8000/v2/models/NAME"')
    return url


def _url_fault(url: object) -> str | None:
    if not isinstance(url, str):
        return "must be text in quotes"
    if " " in url or not url.isprintable():
        return "cannot hold spaces or control characters"
    if not url.lower().startswith(("http://", "https://")):
        return "must start with http:// or https://"
    if "?" in url or "#" in url:
        return "cannot hold ? or #"
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        return "needs a host, and any port must be from 1 to 65535"
    if not _MODEL_ROUTE.fullmatch(parts.path):
        return "must end in /v2/models/NAME or /v2/models/NAME/versions/VERSION"
    return None


def _model_keys(table: Table, queries: list[str]) -> ModelKeys:
    if not table.values.keys() & {"query", "queries"}:
        window_us = table.duration("window") or DEFAULT_WINDOW_US
        if window_us > limits.MAX_WINDOW_US:
            raise table.error(f"window can be up to {duration_text(limits.MAX_WINDOW_US)}")
        return ModelKeys((), window_us, table.get("publish", bool, False))
    roles = table.table("queries")
    if ("query" in table.values) == bool(roles.values) or table.values.keys() >= {"query", "queries"}:
        raise table.error("needs either query, or queries with one for each role")
    for key in ("window", "publish"):
        if key in table.values:
            raise table.error(f"{key} is for a model of the whole graph, which takes no query")
    by_role = tuple((role, roles.choice(role, queries)) for role in roles.names("role"))
    return ModelKeys(by_role or ((None, table.choice("query", queries)),))


def _topic_options(table: Table) -> TopicOptions:
    given = table.table("config")
    config = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in _flattened(given, fractions=True).items()
    }
    for key in _FIXED_TOPIC_CONFIG:
        if key in config:
            raise given.error(
                f"{key} is set by Helios itself, which trims what it no longer needs; "
                "remove it, and bound the log with history_retention in [graph]"
            )
    if config.get("unclean.leader.election.enable", "false").strip().lower() != "false":
        raise given.error(
            "unclean.leader.election.enable would let Kafka lose acknowledged updates; remove it"
        )
    size = config.get("max.message.bytes", str(MAX_MESSAGE_BYTES))
    if not re.fullmatch(r"[0-9]{1,10}", size) or int(size) < MAX_MESSAGE_BYTES:
        raise given.error(f"max.message.bytes must be a whole number of at least {MAX_MESSAGE_BYTES}")
    replication = table.number("replication", 1, 2**15 - 1, 1) if "replication" in table.values else None
    return TopicOptions(replication, config)


def _flattened(table: Table, fractions: bool = False) -> dict[str, str | int | bool]:
    """TOML reads an unquoted `sasl.mechanism` as nested tables."""
    flat: dict[str, str | int | bool] = {}
    for key, value in table.values.items():
        if isinstance(value, dict):
            inner = Table(table.place, {f"{key}.{name}": each for name, each in value.items()})
            flat |= _flattened(inner, fractions)
        elif isinstance(value, str | int):
            flat[key] = value
        elif fractions and isinstance(value, float):
            flat[key] = str(value)
        else:
            number = "a number" if fractions else "a whole number"
            raise table.error(f"{key} must be text, {number}, true or false")
    return flat
