"""Decides which column of a file holds which field of an edge or a vertex."""

import re
from dataclasses import dataclass

from helios.errors import InvalidInput, shown, suggest
from helios.files.rows import Heading
from helios.files.settings import Settings
from helios.schema.model import EdgeType, VertexType
from helios.updates import names
from helios.updates.fields import FEATURE, MEANINGS, FieldFinder, field_named, identity, listed, roles
from helios.updates.names import folded

_BACKWARDS = -1  # stands for the columns of a range that ends before it starts


@dataclass(frozen=True)
class Layout:
    fields: dict[str, list[int]]
    """A role or `features.<name>`, and its columns. Only a vector has more than one."""
    notices: list[str]

    @property
    def positions(self) -> set[int]:
        return {position for positions in self.fields.values() for position in positions}


def header_names(kind: EdgeType | VertexType, settings: Settings) -> set[str]:
    """The folded names, beside the usual ones, by which a header is recognised."""
    types = [kind.name] if isinstance(kind, VertexType) else [kind.source, kind.destination]
    given = [part for column in settings.map.values() for part in column.split("..") if not part.isdigit()]
    return {*map(folded, [*kind.features, *given])}.union(*map(names.type_names, types)) - {""}


def name_and_count(entry: str) -> tuple[str, int]:
    """An entry of `--columns`: `time`, or `embedding:64` for a run of columns."""
    run = re.fullmatch(r"(.+):([1-9][0-9]{0,5})", entry)
    return (run[1], int(run[2])) if run else (entry, 1)


def plan_layout(heading: Heading, kind: EdgeType | VertexType, settings: Settings) -> Layout:
    return _Planner(heading, kind, settings).plan()


class _Planner(FieldFinder):
    def __init__(self, heading: Heading, kind: EdgeType | VertexType, settings: Settings) -> None:
        super().__init__(heading.names, kind)
        self._heading, self._settings = heading, settings

    def plan(self) -> Layout:
        if self._settings.columns:
            self._by_position(self._settings.columns)
        for name, column in self._settings.map.items():
            field = field_named(self._kind, name, "--map")
            self._fields[field] = [] if column == "-" else self._mapped(name, column)
        if self._heading.named and not self._settings.columns:
            self._by_name()
        self._check()
        self._tell_what_is_left()
        return Layout({field: found for field, found in self._fields.items() if found}, self._notices)

    def _by_position(self, columns: list[str]) -> None:
        position, width = 0, len(self._folded)
        for entry in columns:
            name, count = name_and_count(entry)
            if name not in ("-", ""):
                self._fields.setdefault(field_named(self._kind, name, "--columns"), []).extend(
                    range(position, position + count)
                )
            position += count
        trailing = self._heading.first_row[position:]
        if position > width or (position < width and (any(trailing) or any(self._folded[position:]))):
            raise InvalidInput(
                f"--columns names {position} columns, and the file has {width}{self._preview()}; "
                "name each one, with - for one to skip"
            )

    def _mapped(self, name: str, column: str) -> list[int]:
        first, dots, last = column.partition("..")
        if dots and column not in self._heading.names:
            positions = list(range(self._position(name, first), self._position(name, last) + 1))
            return positions or [_BACKWARDS]
        return [self._position(name, column)]

    def _position(self, name: str, column: str) -> int:
        found = self._called(column)
        if len(found) > 1:
            raise InvalidInput(
                f"columns {found[0] + 1} and {found[1] + 1} are both called {column}; "
                f"pass the number of the one you mean, such as --map {name}={found[0] + 1}"
            )
        if found:
            return found[0]
        if re.fullmatch(r"[0-9]{1,9}", column) and 1 <= int(column) <= len(self._folded):
            return int(column) - 1
        if not self._heading.named:
            raise InvalidInput(
                f"--map {name}={column} needs a header, and none was found{self._preview()}; "
                "pass --columns, or --header if the first line is one"
            )
        raise InvalidInput(
            f"there is no column {shown(column)}; {suggest(column, filter(None, self._heading.names))}"
        )

    def _check(self) -> None:
        needed = identity(self._kind)
        if missing := [role for role in needed if not self._fields.get(role)]:
            raise InvalidInput(self._ask_for(missing))
        for field, found in self._fields.items():
            feature = self._kind.features[field.removeprefix(FEATURE)] if field.startswith(FEATURE) else None
            if _BACKWARDS in found:
                raise InvalidInput(f"the range of columns for {field} runs backwards")
            if len(found) > 1 and (feature is None or (len(found),) != feature.shape):
                takes = f"is {feature.type_text}" if feature else "takes one"
                raise InvalidInput(f"{len(found)} columns are given for {field}, which {takes}")
        if "time" not in self._fields and self._settings.time is None and not self._settings.columns:
            for at in self._unused():
                first = self._heading.first_row[at : at + 1]
                if names.sounds_like_time(self._heading.names[at]) or (first and _DATE.match(first[0])):
                    raise InvalidInput(
                        f"is column {self._heading.label(at)} the time? If so, pass --map "
                        f"time={self._reference(at)}; if not, say with --time what time the rows have"
                    )

    def _ask_for(self, missing: list[str]) -> str:
        what = " and ".join(MEANINGS[role] for role in missing)
        if self._settings.columns:
            return f"--columns does not say which column is {what}; name {' and '.join(missing)}"
        if not self._heading.named:
            start = ["id"] if isinstance(self._kind, VertexType) else ["src", "dst"]
            rest = self._heading.first_row[len(start) : len(self._folded)]
            example = start + ["-"] * len(rest) if len(rest) < 8 else [*start, f"-:{len(rest)}"]
            if 0 < len(rest) < 8 and (_DATE.match(rest[-1]) or re.match(r"[0-9]{9}", rest[-1])):
                example[-1] = "time"
            fields = ", ".join([*roles(self._kind), *self._kind.features][:12])
            return (
                f"there is no header to say which column is {what}{self._preview()}; name the columns in "
                f"order, such as --columns {','.join(example)} (from {fields}, and - to skip one)"
            )
        flags = " ".join(f"--map {role}=COLUMN" for role in missing)
        return f"cannot tell which column is {what}{self._preview()}; pass {flags}"

    def _tell_what_is_left(self) -> None:
        absent = [name for name in self._kind.features if FEATURE + name not in self._fields]
        if absent:
            features = "features" if len(absent) > 1 else "feature"
            self._notices.append(
                f"no column for the {features} {listed(absent)}; "
                f"if there is one, pass --map {absent[0]}=COLUMN"
            )
        if self._settings.columns or not (unused := self._unused()):
            return
        notice = f"columns not loaded: {listed([self._heading.label(at) for at in unused])}"
        if isinstance(self._kind, EdgeType) and "weight" not in self._fields:
            notice += "; every weight is 1 unless you pass --map weight=COLUMN"
        self._notices.append(notice)
        if "delete" not in roles(self._kind) and self._free(names.USUAL_NAMES["delete"]):
            self._notices.append(
                f"{self._kind.name} edges are events, so rows marked as deleted are loaded too"
            )

    def _unused(self) -> list[int]:
        used = {at for found in self._fields.values() for at in found}
        return [
            at
            for at, name in enumerate(self._heading.names)
            if at not in used and (name or not self._heading.named)
        ]

    def _label(self, position: int) -> str:
        return f"column {self._heading.label(position)}"

    def _mapping_of(self, field: str, position: int) -> str:
        return f"--map {field}={self._reference(position)}"

    def _reference(self, position: int) -> str:
        """How `--map` would name a column."""
        name = self._heading.names[position]
        plain = re.fullmatch(r"[\w.]+", name) and self._heading.names.count(name) == 1
        return name if plain else str(position + 1)

    def _preview(self) -> str:
        if self._heading.named:
            return f" (the header has {listed(list(self._heading.names))})"
        return f" (the first row has {listed(list(self._heading.first_row))})"


_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}")
