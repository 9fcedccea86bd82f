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
from helios.files.drafting.guess import Guess, guess_table, type_name
from helios.files.drafting.profile import Profile, profile
from helios.files.formats.detection import Table, UpdateRecords, open_content, place_word
from helios.files.mapping import names
from helios.files.mapping.convert import Converter, Job
from helios.files.mapping.layout import FEATURE, plan_layout
from helios.files.options import LoadOptions
from helios.files.rows import BadRow, Heading, Rows
from helios.files.settings import Settings, check_options
from helios.files.sources import STDIN, find_files, open_sources
from helios.graph_file import check_name, parse_graph_file
from helios.schema.model import EdgeType, Schema, VertexType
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
    name = "-".join(re.findall(r"[a-z0-9]+", stem.lower()))[:60] or "graph"
    body = _graph_text(name, stem, sample.heading, columns, guess, settings)
    schema = parse_graph_file(body).schema
    kind = next(iter(schema.edges.values())) if guess.is_edge else next(iter(schema.vertices.values()))
    settings = _load_settings(sample.heading, guess, kind, settings)
    commands = [f"helios serve {name}.toml", shlex.join(["helios", "load", path, *_flags(settings)])]
    if guess.is_edge:
        seed = as_text(columns[guess.roles["src"]].cells[:1]).to_pylist()
        end_of_flags = ["--"] if seed and seed[0].startswith("-") else []
        commands.append(shlex.join(["helios", "sample", "neighbors", *end_of_flags, *seed]))
    remarks = [*guess.doubts, *_remarks(sample, guess, schema), *_trial(sample, schema, kind, settings)]
    lines = [f"Drafted from {path}. Save it as {name}.toml, then run:", "", *(f"  {c}" for c in commands)]
    lines += ["", *remarks] if remarks else []
    return "".join(f"# {_printable(line)}".rstrip() + "\n" for line in lines) + "\n" + body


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


def _graph_text(
    name: str, stem: str, heading: Heading, columns: list[Profile], guess: Guess, settings: Settings
) -> str:
    lines = ["[graph]", f'name = "{name}"']
    if "time" in guess.roles:
        lines.append(f'time_unit = "{settings.time_unit or columns[guess.roles["time"]].time_unit or "s"}"')
    titled = "".join(word.capitalize() for word in names.words(stem) if not word.isdigit())[:60]
    if not guess.is_edge:
        at = guess.roles["id"]
        vertex = settings.vertex or type_name(heading.names[at]) or titled or "Node"
        lines += ["", f"[vertices.{vertex}]", f'id = "{columns[at].id_kind}"']
        return "\n".join([*lines, *_feature_lines(f"vertices.{vertex}", guess), ""])
    ends = [guess.roles["src"], guess.roles["dst"]]
    source, destination = (type_name(heading.names[at]) for at in ends)
    source, destination = source or destination or "Node", destination or source or "Node"
    for vertex in dict.fromkeys([source, destination]):
        kinds = {
            columns[at].id_kind for at, end in zip(ends, (source, destination), strict=True) if end == vertex
        }
        id_kind = "string" if "string" in kinds else "int"
        lines += ["", f"[vertices.{vertex}]", f'id = "{id_kind}"']
    edge = settings.edge or titled or "Edge"
    lines += ["", f"[edges.{edge}]", f'from = "{source}"', f'to = "{destination}"']
    if "delete" in guess.roles:
        lines.append('kind = "state"')
    elif "id" in guess.roles:
        lines.append(f'id = "{columns[guess.roles["id"]].id_kind}"')
    lines += _feature_lines(f"edges.{edge}", guess)
    first = f"outV('{edge}').sample(25).by('{'TopK' if 'time' in guess.roles else 'Random'}')"
    second = f"{'outV' if source == destination else 'inV'}('{edge}').sample(10).by('Random')"
    return "\n".join([*lines, "", "[queries]", f'''neighbors = "g.V('{source}').{first}.{second}"''', ""])


def _feature_lines(table: str, guess: Guess) -> list[str]:
    pairs = [f"{feature} = {kind}" for feature, (kind, _) in guess.features.items()]
    if guess.has_categories:  # a list is easier to edit on a line of its own
        return ["", f"[{table}.features]", *pairs]
    return [f"features = {{ {', '.join(pairs)} }}"] if pairs else []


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


def _remarks(sample: _Sample, guess: Guess, schema: Schema) -> list[str]:
    remarks = []
    if len(schema.vertices) == 2:
        remarks.append(f"If {' and '.join(schema.vertices)} share their IDs, make them one vertex type.")
    if not guess.is_edge:
        remarks.append(
            "The rows look like vertices. A query also needs an edge type; --edge reads them as edges."
        )
    if "time" not in guess.roles:
        remarks.append("No column looks like a time, so every row gets time 0.")
    if guess.has_categories:
        remarks.append(
            "Text columns became categories. Remove any that hold names, free text or a label to predict."
        )
    used = guess.used
    if left := [sample.heading.label(at) for at in range(len(sample.heading.names)) if at not in used]:
        more = ", ..." if len(left) > 20 else ""
        remarks.append(f"Columns left out: {', '.join(left[:20])}{more}.")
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


def _printable(line: str) -> str:
    """A line break in a name would end the comment, and let the data write TOML."""
    return "".join(sign if sign.isprintable() else "?" for sign in line)
