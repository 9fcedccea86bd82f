"""Writes a guess out as a graph file, for a draft from a file or from a topic."""

import re
import shlex

from helios.files.cells.values import as_text
from helios.files.drafting.guess import Guess, type_name
from helios.files.drafting.profile import Profile
from helios.files.rows import Heading
from helios.files.settings import Settings
from helios.schema.model import Schema
from helios.updates import names


def graph_name(stem: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", stem.lower()))[:60] or "graph"


def opening_comment(origin: str, name: str, commands: list[str], remarks: list[str]) -> str:
    lines = [f"Drafted from {origin}. Save it as {name}.toml, then run:", "", *(f"  {c}" for c in commands)]
    lines += ["", *remarks] if remarks else []
    return "".join(f"# {_printable(line)}".rstrip() + "\n" for line in lines) + "\n"


def sample_command(sources: Profile) -> str:
    seed = as_text(sources.cells[:1]).to_pylist()
    end_of_flags = ["--"] if seed and seed[0].startswith("-") else []
    return shlex.join(["helios", "sample", "neighbors", *end_of_flags, *seed])


def remarks_on(guess: Guess, schema: Schema, heading: Heading) -> list[str]:
    remarks, used = list(guess.doubts), guess.used
    if len(schema.vertices) == 2:
        remarks.append(f"If {' and '.join(schema.vertices)} share their IDs, make them one vertex type.")
    if not guess.is_edge:
        remarks.append(
            "The rows look like vertices. A query also needs an edge type; --edge reads them as edges."
        )
    if guess.has_categories:
        remarks.append(
            "Text columns became categories. Remove any that hold names, free text or a label to predict."
        )
    if left := [heading.label(at) for at in range(len(heading.names)) if at not in used]:
        more = ", ..." if len(left) > 20 else ""
        remarks.append(f"Columns left out: {', '.join(left[:20])}{more}.")
    return remarks


def graph_text(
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
    if "delete" in guess.roles or guess.is_state:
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


def _printable(line: str) -> str:
    """A line break in a name would end the comment, and let the data write TOML."""
    return "".join(sign if sign.isprintable() else "?" for sign in line)
