"""Drafts a graph file with its source, from the newest records of a Kafka topic."""

import shlex
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from helios.errors import InvalidInput, Unavailable
from helios.files.drafting.categories import quoted
from helios.files.drafting.guess import Guess, guess_table
from helios.files.drafting.profile import profile
from helios.files.drafting.text import graph_name, graph_text, opening_comment, remarks_on, sample_command
from helios.files.formats.json_lines import typed_column
from helios.files.options import LoadOptions
from helios.files.rows import Heading
from helios.files.settings import check_options
from helios.graph_file import GraphFile, check_name, parse_graph_file
from helios.graph_file.sources import check_topic
from helios.log.interface import Fetched
from helios.log.kafka.outside import KafkaOutsideTopics
from helios.log.kafka.settings import Settings
from helios.schema.sources import Source
from helios.sources import debezium
from helios.sources.connect import scaled_decimal, unwrapped
from helios.sources.formats import Fields, Format, HeldUp
from helios.sources.peeking import format_of, newest_records
from helios.sources.reading import SourceReader, open_format
from helios.updates.names import folded
from helios.updates.times import now_us

_MOST_FIELDS, _DEEPEST = 2_000, 4
# These look like an end of an edge, and only follow a message from service to service.
_TRACING = {"traceid", "spanid", "requestid", "correlationid", "messageid"}
_PLAIN = {str, int, float, bool, type(None)}


class _Table(NamedTuple):
    rows: list[Fields]
    """Flat, by dotted path."""
    operations: set[str]
    """Debezium's, if the records are its changes."""
    key_fields: set[str]


def draft_from_topic(bootstrap: str, topic: str, registry: str | None, options: LoadOptions) -> str:
    settings = check_options(options)
    if (given := settings.edge or settings.vertex) is not None:
        check_name(given, "type")
    with closing(KafkaOutsideTopics(Settings(bootstrap, {}), "helios-init")) as outside:
        parts = newest_records(outside, check_topic(topic))
    try:
        source = Source(
            name="", topic=topic, format=format_of([v for part in parts for v in part.values[-200:]])
        )
        if source.format == "avro" and registry is None:
            raise InvalidInput("its records look like Avro, so pass --registry URL. Protobuf is not read")
        table = _table(format := open_format(source, registry), parts)
    except InvalidInput as error:
        raise InvalidInput(f"{topic}: {error}") from None

    paths, mapped = (
        dict.fromkeys(path for row in table.rows for path in row),
        set(map(folded, settings.map.values())),
    )
    heading = Heading(tuple(path for path in paths if folded(path) not in _TRACING - mapped)[:_MOST_FIELDS])
    columns = [profile(typed_column([row.get(path) for row in table.rows])) for path in heading.names]
    guess = guess_table(heading, columns, settings)
    if not guess.is_edge and "id" not in guess.roles:
        raise InvalidInput(f"the records of {topic} have no field of IDs")
    remarks = _fit_to_changes(guess, table, heading) if table.operations else []
    mapping = _mapping(guess, table, heading)
    name, stem = graph_name(topic), topic.rpartition(".")[2]
    body = graph_text(name, stem, heading, columns, guess, settings)
    schema = parse_graph_file(body).schema
    kind = ("edge", *schema.edges) if guess.is_edge else ("vertex", *schema.vertices)
    lines = ["", f"[sources.{graph_name(stem)}]", f'topic = "{topic}"', f'{kind[0]} = "{kind[1]}"']
    lines += [f'format = "{source.format}"'] * (source.format != "json")
    lines += ['envelope = "debezium"'] * bool(table.operations)
    lines.append(f"map = {{ {', '.join(f'{field} = {quoted(path)}' for field, path in mapping.items())} }}")
    if source.format == "avro" and registry:
        lines.append(f"registry = {quoted('${REGISTRY_URL}' if '@' in registry else registry)}")
        remarks += ["Set REGISTRY_URL to the registry's URL, which holds a password."] * ("@" in registry)
    body += "\n".join([*lines, ""])

    if "time" not in guess.roles and not table.operations:
        remarks.append("No field looks like a time, so each record gets its Kafka timestamp.")
    remarks += [
        f"The types fit the newest {len(table.rows):,} records.",
        *_trial(parse_graph_file(body), format, parts),
    ]
    commands = [shlex.join(["helios", "serve", f"{name}.toml", "--kafka", bootstrap])]
    commands += [sample_command(columns[guess.roles["src"]])] if guess.is_edge else []
    return (
        opening_comment(f"the topic {topic}", name, commands, remarks_on(guess, schema, heading) + remarks)
        + body
    )


def _table(format: Format, parts: list[Fetched]) -> _Table:
    records, keys, refusal = [], [], InvalidInput("its records have no fields")
    for part in parts:
        for value, key in zip(part.values, part.keys, strict=True):
            try:
                records.append(_decoded(format, value))
                keys.append(key)
            except InvalidInput as error:
                refusal = error if value else refusal
    changes = [
        (change, key)
        for record, key in zip(records, keys, strict=True)
        if debezium.is_change(change := unwrapped(record) or {})
    ]
    table = _Table([], set(), set())
    if 2 * len(changes) > len(records):
        table.operations.update(str(change["op"]) for change, _ in changes)
        records = [change["after"] for change, _ in changes if isinstance(change.get("after"), dict)]
        with suppress(InvalidInput):
            table.key_fields.update(unwrapped(_decoded(format, changes[-1][1])) or ())
    table.rows.extend(filter(None, (dict(_flat(record, "", 0)) for record in records)))
    if not table.rows:
        raise refusal
    return table


def _decoded(format: Format, value: bytes) -> Fields:
    while True:
        with suppress(HeldUp):
            return format.decode(value)
        if format.problem:
            raise Unavailable(format.problem)
        time.sleep(0.005)


def _flat(record: Fields, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Values as a file would hold them."""
    for key, value in record.items():
        if isinstance(value := scaled_decimal(value), dict):
            yield from _flat(value, f"{prefix}{key}.", depth + 1) if depth < _DEEPEST else ()
        elif isinstance(value, Decimal):
            yield f"{prefix}{key}", int(value) if value.as_tuple().exponent == 0 else float(value)
        elif isinstance(value, date | np.datetime64 | UUID):
            yield f"{prefix}{key}", str(value)
        elif set(map(type, value if isinstance(value, list) else [value])) <= _PLAIN:
            yield f"{prefix}{key}", value


def _fit_to_changes(guess: Guess, table: _Table, heading: Heading) -> list[str]:
    remarks = ["If a decimal is not read, give the connector decimal.handling.mode=string."]
    if guess.is_edge and "delete" not in guess.roles:
        ends = {heading.names[guess.roles[end]] for end in ("src", "dst")}
        guess.is_state = ends == table.key_fields
        if not guess.is_state:
            remarks.append(
                'Each row is an event edge, which cannot change. If two ends have one row at most, set kind = "state" '
                "on the edge type, and remove its id, and id and time from map."
            )
    if guess.is_state or "delete" in guess.roles or not guess.is_edge:
        guess.roles.pop("time", None)
    if guess.is_state:
        guess.roles.pop("id", None)
    return remarks


def _mapping(guess: Guess, table: _Table, heading: Heading) -> dict[str, str]:
    """A record that lacks a mapped field is rejected. So a feature that needs mapping is kept only if all have it."""

    def is_in_all(path: str) -> bool:
        return all(path in row for row in table.rows)

    mapping = {role: heading.names[at] for role, at in guess.roles.items()}
    for role in ("weight", "delete"):
        if role in mapping and not is_in_all(mapping[role]):
            del mapping[role]  # it is found by its name
    for name, (_, found) in list(guess.features.items()):
        path = heading.names[found[0]]
        is_top = "." not in path.removeprefix("features.")
        if is_top and (len(found) > 1 or folded(path.removeprefix("features.")) == folded(name)):
            continue
        if len(found) == 1 and is_in_all(path):
            mapping[name] = path
        else:
            del guess.features[name]
    return mapping


def _trial(file: GraphFile, format: Format, parts: list[Fetched]) -> list[str]:
    """Reads the records as the service would."""
    [source] = file.sources.values()
    reader = SourceReader(file.schema, source, format)
    refused = [each for part in parts for each in reader.read(part, now_us()).refused]
    if not refused:
        return []
    return [f"As it is, {len(refused):,} records would be rejected, the first for this: {refused[0].reason}"]
