"""Drafts a graph file, and the commands that load it, from the first rows of a data file."""

import re
import shlex
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import pyarrow as pa

from helios.errors import InvalidInput
from helios.files.cells.values import as_text
from helios.files.drafting.guess import Guess, guess_table
from helios.files.drafting.profile import Profile, profile
from helios.files.drafting.text import graph_name, graph_text, opening_comment, remarks_on, sample_command
from helios.files.formats.detection import Table, UpdateRecords, open_content, place_word
from helios.files.mapping.convert import Converter, Job
from helios.files.mapping.layout import plan_layout
from helios.files.options import LoadOptions
from helios.files.rows import BadRow, Heading, Rows
from helios.files.settings import Settings, check_options
from helios.files.sources import STDIN, find_files, open_sources
from helios.graph_file import check_name, parse_graph_file
from helios.schema.model import EdgeType, Schema, VertexType
from helios.updates import names
from helios.updates.fields import FEATURE
from helios.updates.times import now_us

SAMPLE_BYTES = 64 << 20
_READING_FLAGS = ["delimiter", "encoding", "date_order", "decimal", "time_unit"]


@dataclass(frozen=True)
class _Sample:
    name: str
    place_word: str
    table: Table
    blocks: list[Rows]
    is_whole: bool

    @property
    def heading(self) -> Heading:
        return self.blocks[0].heading


def draft_graph_file(path: str, options: LoadOptions) -> str:
    """`edge` or `vertex` names the type. The other options are those of a load."""
    settings = check_options(options)
    if (given := settings.edge or settings.vertex) is not None:
        check_name(given, "type")
    sample = _sample(path, settings)
    columns = [_profile(sample.blocks, at) for at in range(len(sample.heading.names))]
    guess = guess_table(sample.heading, columns, settings)
    if not guess.is_edge and "id" not in guess.roles:
        raise InvalidInput(f"{sample.name} has no column of IDs")
    stem = "" if path == STDIN else Path(path).resolve().name.removeprefix("out.").partition(".")[0]
    name = graph_name(stem)
    body = graph_text(name, stem, sample.heading, columns, guess, settings)
    schema = parse_graph_file(body).schema
    kind = next(iter(schema.edges.values())) if guess.is_edge else next(iter(schema.vertices.values()))
    settings = _load_settings(sample.heading, guess, kind, settings)
    commands = [f"helios serve {name}.toml", shlex.join(["helios", "load", path, *_flags(settings)])]
    if guess.is_edge:
        commands.append(sample_command(columns[guess.roles["src"]]))
    remarks = [
        *remarks_on(guess, schema, sample.heading),
        *_remarks(sample, guess),
        *_trial(sample, schema, kind, settings),
    ]
    return opening_comment(path, name, commands, remarks) + body


def _sample(path: str, settings: Settings) -> _Sample:
    mapped = set(map(names.folded, settings.map.values()))

    def known(name: str) -> bool:
        words = names.words(name)
        ends_in_id = len(words) > 1 and words[-1] == "id"
        return names.is_usual(name) or names.folded(name) in mapped or ends_in_id

    files = find_files(path)
    for file in files:
        with closing(open_sources(file)) as sources:
            for source in sources:
                table = open_content(source, settings, known, lambda _: None)
                if isinstance(table, UpdateRecords):
                    raise InvalidInput(
                        f"{source.name} holds update records; a draft needs a table of one type"
                    )
                blocks: list[Rows] = []
                size = 0
                for rows in table.read(lambda heading: range(len(heading.names))):
                    if len(rows.lines):
                        blocks.append(rows)
                    size += sum(cells.nbytes for cells in rows.columns.values())
                    if size > SAMPLE_BYTES:
                        break
                if blocks:
                    is_whole = size <= SAMPLE_BYTES and len(files) == 1
                    return _Sample(source.name, place_word(source), table, blocks, is_whole)
    raise InvalidInput(f"{path} has no rows to draft a graph from")


def _profile(blocks: list[Rows], position: int) -> Profile:
    parts = [rows.columns[position] for rows in blocks]
    alike = len({part.type for part in parts}) == 1
    types = {type(value) for rows in blocks for value in rows.mixed.get(position, ())}
    other_blocks = not alike and any(part.type not in (pa.string(), pa.int64()) for part in parts)
    return replace(
        profile(pa.concat_arrays(parts if alike else [*map(as_text, parts)])),
        has_other_json=other_blocks or not types <= {str, int, type(None)},
    )


def _load_settings(heading: Heading, guess: Guess, kind: EdgeType | VertexType, given: Settings) -> Settings:
    """The fewest flags with which a load finds the guessed columns."""
    settings = replace(given, edge=kind.name) if guess.is_edge else replace(given, vertex=kind.name)
    if "time" not in guess.roles:
        settings = replace(settings, time="0")
    if given.columns:
        return settings
    fields = {role: [at] for role, at in guess.roles.items()}
    fields |= {FEATURE + name: found for name, (_, found) in guess.features.items()}
    if not heading.named:
        by_position = {at: field.removeprefix(FEATURE) for field, found in fields.items() for at in found}
        runs = [
            (name, len(list(run)))
            for name, run in groupby(by_position.get(at, "-") for at in range(len(heading.names)))
        ]
        return replace(settings, map={}, columns=[f"{name}:{n}" if n > 1 else name for name, n in runs])

    def reference(at: int) -> str:
        name = heading.names[at]
        is_plain = heading.names.count(name) == 1 and not re.search(r"[,=\n]|\.\.|^-$", name)
        return name if is_plain else str(at + 1)

    mapping = {
        field.removeprefix(FEATURE): "..".join(map(reference, sorted({found[0], found[-1]})))
        for field, found in fields.items()
    }
    for name in reversed(list(mapping)):
        fewer = {other: column for other, column in mapping.items() if other != name}
        with suppress(InvalidInput):
            if plan_layout(heading, kind, replace(settings, map=fewer)).fields == fields:
                mapping = fewer
    return replace(settings, map=mapping)


def _flags(settings: Settings) -> list[str]:
    flags = ["--edge", settings.edge] if settings.edge else ["--vertex", str(settings.vertex)]
    if settings.columns:
        flags += ["--columns", ",".join(settings.columns)]
    for name, column in settings.map.items():
        flags += ["--map", f"{name}={column}"]
    for name in ["time", *_READING_FLAGS]:
        if (value := getattr(settings, name)) is not None:
            flags += [f"--{name.replace('_', '-')}", "tab" if value == "\t" else value]
    if settings.header is not None:
        flags.append("--header" if settings.header else "--no-header")
    return flags


def _remarks(sample: _Sample, guess: Guess) -> list[str]:
    remarks = [] if "time" in guess.roles else ["No column looks like a time, so every row gets time 0."]
    if not sample.is_whole:
        remarks.append(f"The types fit the first {sum(len(rows.lines) for rows in sample.blocks):,} rows.")
    return remarks


def _trial(sample: _Sample, schema: Schema, kind: EdgeType | VertexType, settings: Settings) -> list[str]:
    """Reads the sample as the load would. What is ambiguous stops the draft, so its command works."""
    job = Job(schema, settings, now_us(), None if settings.time is None else 0)
    converter = Converter(
        job, kind, sample.name, sample.place_word, lambda _: None, sample.table.points_may_group
    )
    converter.wanted(sample.heading)
    for rows in sample.blocks:
        for outcome in converter.convert(rows):
            if isinstance(outcome, BadRow):
                problem = outcome.described(sample.place_word)
                return [f"Without a fix or --skip-bad-rows, the load will stop at {problem}"]
    return []
