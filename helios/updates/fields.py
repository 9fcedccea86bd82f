"""Finds the fields of an edge or a vertex by name, among a file's columns or a record's keys."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

from helios.errors import InvalidInput, shown, suggest
from helios.schema.model import EdgeType, Feature, VertexType
from helios.updates import names
from helios.updates.names import folded

FEATURE = "features."
MEANINGS = {"src": "the source", "dst": "the destination", "id": "the ID", "time": "the time"}


def roles(kind: EdgeType | VertexType) -> list[str]:
    if isinstance(kind, VertexType):
        return ["id", "time", "delete"]
    found = ["src", "dst", "time", "weight"]
    if kind.id:
        found.append("id")
    if kind.kind == "state":
        found.append("delete")
    return found


def identity(kind: EdgeType | VertexType) -> list[str]:
    """The roles that say which edge or vertex it is."""
    return [role for role in roles(kind) if role in ("src", "dst", "id")]


def field_named(kind: EdgeType | VertexType, name: str, named_by: str) -> str:
    """A role, or `features.<name>`."""
    valid = roles(kind)
    if name.removeprefix(FEATURE) in kind.features and name not in valid:
        return FEATURE + name.removeprefix(FEATURE)
    if role := next((role for role in valid if folded(name) in names.USUAL_NAMES[role]), None):
        return role
    hint = suggest(name, [*valid, *kind.features])
    raise InvalidInput(f"{named_by} names {shown(name)}, which {kind.name} does not have; {hint}")


class FieldFinder(ABC):
    """A subclass fills `_fields` with what the user mapped, and then has `_by_name` find the rest."""

    def __init__(self, columns: Sequence[str], kind: EdgeType | VertexType) -> None:
        self._names, self._kind = columns, kind
        self._folded = [folded(name) for name in columns]
        self._fields: dict[str, list[int]] = {}
        self._notices: list[str] = []

    @abstractmethod
    def _label(self, position: int) -> str:
        """How a message names a column."""

    @abstractmethod
    def _mapping_of(self, field: str, position: int) -> str:
        """What the user would write to say that this column holds this field."""

    def _called(self, column: str) -> list[int]:
        found = [at for at, name in enumerate(self._names) if name == column]
        return found or [at for at, name in enumerate(self._folded) if name and name == folded(column)]

    def _by_name(self) -> None:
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
            first, second = map(self._label, found[:2])
            raise InvalidInput(
                f"both {first} and {second} could be {MEANINGS.get(field, field)}; "
                f"say which, such as {self._mapping_of(field, found[0])}"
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
                        f"took {self._label(found[0])} as the source and "
                        f"{self._label(found[1])} as the destination; --map says otherwise"
                    )
            return
        for end, name in ends.items():
            if found := self._free({folded(name) + "id"}) or self._free({folded(name)}):
                self._fields[end] = [self._only(end, found)]

    def _feature_columns(self, feature: Feature) -> list[int]:
        forms = {feature.name, FEATURE + feature.name}
        found = [at for at, name in enumerate(self._names) if name in forms]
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


def _numbered(name: str, number: str) -> set[str]:
    """`person1`, `personid1` and `person1id`."""
    return {name + number, name.removesuffix("id") + number + "id"}


def listed(items: list[str]) -> str:
    shown_items = ", ".join(item[:40] if item.isprintable() else shown(item) for item in items[:10])
    return shown_items + (f" and {len(items) - 10} more" if len(items) > 10 else "")
