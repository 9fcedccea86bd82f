"""Decides which column of a file holds which field of an edge or a vertex."""

import re
from dataclasses import dataclass

from helios.errors import InvalidInput, shown, suggest
from helios.files.mapping import names
from helios.files.mapping.names import folded
from helios.files.rows import Heading
from helios.files.settings import Settings
from helios.schema.model import EdgeType, Feature, VertexType

FEATURE = "features."
_BACKWARDS = -1  # stands for the columns of a range that ends before it starts
_MEANINGS = {"src": "the source", "dst": "the destination", "id": "the ID", "time": "the time"}


@dataclass(frozen=True)
class Layout:
    fields: dict[str, list[int]]
    """A role or `features.<name>`, and its columns. Only a vector has more than one."""
    notices: list[str]

    @property
    def positions(self) -> set[int]:
        return {position for positions in self.fields.values() for position in positions}


def roles(kind: EdgeType | VertexType) -> list[str]:
    if isinstance(kind, VertexType):
        return ["id", "time", "delete"]
    found = ["src", "dst", "time", "weight"]
    if kind.id:
        found.append("id")
    if kind.kind == "state":
        found.append("delete")
    return found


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


class _Planner:
    def __init__(self, heading: Heading, kind: EdgeType | VertexType, settings: Settings) -> None:
        self._heading, self._kind, self._settings = heading, kind, settings
        self._folded = [folded(name) for name in heading.names]
        self._fields: dict[str, list[int]] = {}
        self._notices: list[str] = []

    def plan(self) -> Layout:
        if self._settings.columns:
            self._by_position(self._settings.columns)
        for name, column in self._settings.map.items():
            self._fields[self._field(name, "--map")] = [] if column == "-" else self._mapped(name, column)
        if self._heading.named and not self._settings.columns:
            self._by_header()
        self._check()
        self._tell_what_is_left()
        return Layout({field: found for field, found in self._fields.items() if found}, self._notices)

    def _field(self, name: str, flag: str) -> str:
        valid = roles(self._kind)
        if name.removeprefix(FEATURE) in self._kind.features and name not in valid:
            return FEATURE + name.removeprefix(FEATURE)
        if role := next((role for role in valid if folded(name) in names.USUAL_NAMES[role]), None):
            return role
        hint = suggest(name, [*valid, *self._kind.features])
        raise InvalidInput(f"{flag} names {shown(name)}, which {self._kind.name} does not have; {hint}")

    def _by_position(self, columns: list[str]) -> None:
        position, width = 0, len(self._folded)
        for entry in columns:
            name, count = name_and_count(entry)
            if name not in ("-", ""):
                self._fields.setdefault(self._field(name, "--columns"), []).extend(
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
        found = [at for at, header in enumerate(self._heading.names) if header == column]
        found = found or [at for at, header in enumerate(self._folded) if header and header == folded(column)]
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

    def _by_header(self) -> None:
        for feature in self._kind.features.values():
            if FEATURE + feature.name not in self._fields and (found := self._feature_columns(feature)):
                self._fields[FEATURE + feature.name] = found
        for role in roles(self._kind):
            if role not in self._fields and (found := self._role_columns(role)):
                self._fields[role] = [self._only(role, found)]
        if isinstance(self._kind, EdgeType):
            self._ends_by_type(self._kind)

    def _free(self, wanted: set[str], *, features_too: bool = False) -> list[int]:
        taken = {
            at
            for field, found in self._fields.items()
            for at in found
            if not (features_too and field.startswith(FEATURE))
        }
        return [at for at, name in enumerate(self._folded) if name in wanted and at not in taken]

    def _role_columns(self, role: str) -> list[int]:
        usual = names.USUAL_NAMES[role]
        if role == "id":
            usual = names.VERTEX_ID_NAMES if isinstance(self._kind, VertexType) else names.EDGE_ID_NAMES
            usual = usual | names.type_names(self._kind.name) - {folded(self._kind.name)}
        found = self._free({role}, features_too=True) or self._free(usual)
        if role == "id" and isinstance(self._kind, VertexType):
            return found or self._free({folded(self._kind.name)})
        return found

    def _only(self, field: str, found: list[int]) -> int:
        if len(found) > 1:
            first, second = (self._heading.label(at) for at in found[:2])
            raise InvalidInput(
                f"both column {first} and column {second} could be {_MEANINGS.get(field, field)}; "
                f"say which, such as --map {field}={self._reference(found[0])}"
            )
        return found[0]

    def _ends_by_type(self, kind: EdgeType) -> None:
        ends = {
            end: name
            for end, name in [("src", kind.source), ("dst", kind.destination)]
            if end not in self._fields
        }
        if len(ends) == 2 and kind.source == kind.destination:
            usual = names.type_names(kind.source)
            found = self._free(
                {form for name in usual for n in ("", "1", "2") for form in _numbered(name, n)}
            )
            if len(found) == 2:
                self._fields |= {"src": found[:1], "dst": found[1:]}
                if kind.directed:
                    self._notices.append(
                        f"took column {self._heading.label(found[0])} as the source and column "
                        f"{self._heading.label(found[1])} as the destination; --map says otherwise"
                    )
            return
        for end, name in ends.items():
            if found := self._free({folded(name) + "id"}) or self._free({folded(name)}):
                self._fields[end] = [self._only(end, found)]

    def _feature_columns(self, feature: Feature) -> list[int]:
        forms = {feature.name, FEATURE + feature.name}
        found = [at for at, name in enumerate(self._heading.names) if name in forms]
        found = found or [at for at, name in enumerate(self._folded) if name in map(folded, forms)]
        if found:
            return found if (len(found),) == feature.shape else [self._only(feature.name, found)]
        if not feature.shape:
            return []
        pattern = re.compile(re.escape(folded(feature.name)) + "([0-9]{1,9})")
        parts = [
            (int(match[1]), at) for at, name in enumerate(self._folded) if (match := pattern.fullmatch(name))
        ]
        return [at for _, at in sorted(parts)]

    def _check(self) -> None:
        needed = [role for role in roles(self._kind) if role in ("src", "dst", "id")]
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
        what = " and ".join(_MEANINGS[role] for role in missing)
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
                f"no column for the {features} {_listed(absent)}; "
                f"if there is one, pass --map {absent[0]}=COLUMN"
            )
        if self._settings.columns or not (unused := self._unused()):
            return
        notice = f"columns not loaded: {_listed([self._heading.label(at) for at in unused])}"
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

    def _reference(self, position: int) -> str:
        """How `--map` would name a column."""
        name = self._heading.names[position]
        plain = re.fullmatch(r"[\w.]+", name) and self._heading.names.count(name) == 1
        return name if plain else str(position + 1)

    def _preview(self) -> str:
        if self._heading.named:
            return f" (the header has {_listed(list(self._heading.names))})"
        return f" (the first row has {_listed(list(self._heading.first_row))})"


_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}")


def _numbered(name: str, number: str) -> set[str]:
    """`person1`, `personid1` and `person1id`."""
    return {name + number, name.removesuffix("id") + number + "id"}


def _listed(items: list[str]) -> str:
    shown_items = ", ".join(item[:40] if item.isprintable() else shown(item) for item in items[:10])
    return shown_items + (f" and {len(items) - 10} more" if len(items) > 10 else "")
