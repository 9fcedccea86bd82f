"""A decoder for records that have the keys of one example. It is about twice as quick as making a dict of each."""

from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec

from helios.sources.formats import Fields
from helios.sources.layout import Layout, Path

Shape = tuple[tuple[str, "Shape | None"], ...]
"""An object's keys, each with its own shape if something inside it is read."""


class Alike(NamedTuple):
    struct: type
    attributes: dict[Path, str]

    def column(self, records: Sequence[Any], path: Path) -> list[Any]:
        return list(map(attrgetter(self.attributes[path]), records))


def alike(example: Fields, layout: Layout) -> Alike | None:
    """None if the example lacks a field, or spells a nested one in another way than `map`."""
    paths = tuple(path for _, of_field in layout.fields for path in of_field)
    return _alike(_shape(example, paths), paths)


def _shape(example: Fields, paths: Sequence[Path]) -> Shape:
    shape = []
    for key, value in example.items():
        inside = [path[1:] for path in paths if path[0] == key and len(path) > 1]
        is_opened = inside and isinstance(value, dict) and (key,) not in paths
        shape.append((key, _shape(value, inside) if is_opened else None))
    return tuple(shape)


@lru_cache(256)
def _alike(shape: Shape, paths: tuple[Path, ...]) -> Alike | None:
    attributes: dict[Path, str] = {}
    struct = _struct(shape, (), "", attributes)
    return Alike(struct, attributes) if attributes.keys() >= set(paths) else None


def _struct(shape: Shape, path: Path, prefix: str, attributes: dict[Path, str]) -> type:
    fields, keys = [], {}
    for number, (key, inside) in enumerate(shape):
        keys[name := f"field_{number}"] = key
        attributes[*path, key] = prefix + name
        kind = Any if inside is None else _struct(inside, (*path, key), f"{prefix}{name}.", attributes)
        fields.append((name, kind))
    return msgspec.defstruct("Record", fields, rename=keys, forbid_unknown_fields=True, gc=False)
