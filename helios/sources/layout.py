"""Decides where in a source's records each field is. Records with the same keys share a layout."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from helios.errors import InvalidInput
from helios.schema.model import EdgeType, VertexType
from helios.schema.sources import Source
from helios.sources.formats import Fields
from helios.updates.fields import FEATURE, FieldFinder
from helios.updates.names import folded

Path = tuple[str, ...]


class _Absent:
    """Stands for a field that a record does not have, which is not the same as null."""


ABSENT = _Absent()


class Layout(NamedTuple):
    fields: tuple[tuple[str, tuple[Path, ...]], ...]
    """Each role or `features.<name>` with its path. Only a vector has more than one."""

    def values_of(self, record: Fields, fields: Sequence[str]) -> list[Any]:
        paths = dict(self.fields)
        return [value_at(record, paths[field][0]) if field in paths else ABSENT for field in fields]

    def read_from(self, record: Fields) -> Fields:
        """What Helios reads of a record, by dotted path."""
        found = {".".join(path): value_at(record, path) for _, paths in self.fields for path in paths}
        return {path: value for path, value in found.items() if value is not ABSENT}


def value_at(record: Any, path: Path) -> Any:
    """Inside a null, everything is null."""
    for key in path:
        if not isinstance(record, dict):
            return None if record is None else ABSENT
        if key not in record:
            alike = [name for name in record if isinstance(name, str) and folded(name) == folded(key) != ""]
            if len(alike) != 1:
                return ABSENT
            key = alike[0]
        record = record[key]
    return record


def column_at(records: Sequence[Fields], path: Path) -> list[Any]:
    values: Any = records
    try:
        for key in path:
            values = map(itemgetter(key), values)
        return list(values)
    except (KeyError, TypeError, IndexError):
        return [value_at(record, path) for record in records]


def layout_of(keys: tuple[str, ...], kind: EdgeType | VertexType, source: Source) -> Layout:
    """Raises `InvalidInput` where a field could be either of two. One that is nowhere is left out, unless mapped."""
    return _Finder(sorted(keys), kind).find(source)  # their order means nothing, unlike a file's columns'


class _Finder(FieldFinder):
    def find(self, source: Source) -> Layout:
        # A change has a time of its own, so a column is the time only where `map` says so.
        mapping = ({"time": "-"} if source.envelope else {}) | source.map
        nested = {}
        for field, path in mapping.items():
            self._fields[field] = [] if path == "-" else self._called(path)
            if len(self._fields[field]) > 1:
                first, second = map(self._label, self._fields[field][:2])
                raise InvalidInput(
                    f"both {first} and {second} could be {path}; spell it in map as the record does"
                )
            if path != "-" and not self._fields[field]:
                nested[field] = (tuple(path.split(".")),)
        self._by_name()
        paths = {
            field: tuple((self._names[at],) for at in found) for field, found in self._fields.items() if found
        }
        if "features" in self._names:  # as in Helios's own records
            unfound = [name for name in self._kind.features if FEATURE + name not in self._fields]
            nested |= {FEATURE + name: (("features", name),) for name in unfound}
        return Layout(tuple(sorted((nested | paths).items())))

    def _label(self, position: int) -> str:
        return f"the field {self._names[position][:100]}"

    def _mapping_of(self, field: str, position: int) -> str:
        return f'map = {{ {field.removeprefix(FEATURE)} = "{self._names[position][:100]}" }}'
