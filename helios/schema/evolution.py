"""Which edits of a graph file a stored graph can take."""

from itertools import zip_longest
from typing import TypeVar

from msgspec.structs import replace

from helios.errors import Conflict, shown
from helios.schema.model import EdgeType, Feature, Schema, VertexType, stored_from

_WAY_OUT = "Undo the edit, or load the data into a new graph (another name and data folder)"

# A field, its key in the graph file, and why stored data depends on it.
_FIXED_IN_GRAPH = [
    ("name", "name", "the stored data belongs to the graph {old!r}"),
    ("time_unit", "time_unit", "updates on their way would be read in the wrong unit; it was {old!r}"),
    ("salt", "salt", "the stored samples were drawn with salt {old}"),
    ("partitions", "partitions", "the stored updates are placed in {old} partitions"),
    ("clock", "clock", "data has expired by the {old} clock"),
]
_FIXED_IN_TYPE = [
    ("id", "id", "the stored IDs would be misread"),
    ("ttl_us", "ttl", "what is stored and what has expired follow the old one"),
    ("source", "from", "the stored edges start at {old} vertices"),
    ("destination", "to", "the stored edges end at {old} vertices"),
    ("directed", "directed", "the stored edges were placed by it"),
    ("kind", "kind", "the stored edges are {old} edges"),
]

Kind = TypeVar("Kind", VertexType, EdgeType)


def evolve(stored: Schema, edited: Schema) -> Schema:
    """The edited schema, with the stored features left where rows already hold them."""
    _refuse_changes("graph", stored, edited, _FIXED_IN_GRAPH)
    return replace(
        edited,
        vertices=_evolve_types("vertices", stored.vertices, edited.vertices),
        edges=_evolve_types("edges", stored.edges, edited.edges),
    )


def _evolve_types(table: str, stored: dict[str, Kind], edited: dict[str, Kind]) -> dict[str, Kind]:
    for name in sorted(stored.keys() - edited.keys()):
        raise Conflict(f"[{table}.{name}] cannot be removed: the stored updates name it. {_WAY_OUT}")
    return {
        name: _evolve_type(f"{table}.{name}", stored[name], kind) if name in stored else kind
        for name, kind in edited.items()
    }


def _evolve_type(place: str, stored: Kind, edited: Kind) -> Kind:
    _refuse_changes(place, stored, edited, _FIXED_IN_TYPE)
    for name, old in stored.features.items():
        new = edited.features.get(name)
        if new is None or new.type_text != old.type_text:
            raise Conflict(
                f"[{place}] the feature {name} cannot be {'changed' if new else 'removed'}: "
                f"it is stored as {old.type_text}. {_WAY_OUT}"
            )
        _refuse_renumbering(place, old, new)
    kept = {name: replace(old, values=edited.features[name].values) for name, old in stored.features.items()}
    offset = max((feature.end for feature in stored.features.values()), default=0)
    added = [feature for name, feature in edited.features.items() if name not in stored.features]
    return replace(edited, features=edited.features | kept | stored_from(offset, added))


def _refuse_renumbering(place: str, old: Feature, new: Feature) -> None:
    for number, (was, now) in enumerate(zip_longest(old.values, new.values[: len(old.values)]), 1):
        if was != now:
            raise Conflict(
                f"[{place}] the feature {old.name} can only gain values at the end of its list: models know "
                f"{shown(was)} as {number}, and value {number} is now {'missing' if now is None else shown(now)}. "
                f"{_WAY_OUT}"
            )


def _refuse_changes(place: str, stored: object, edited: object, fixed: list[tuple[str, str, str]]) -> None:
    for field, key, why in fixed:
        old = getattr(stored, field, None)
        if old != getattr(edited, field, None):
            raise Conflict(f"[{place}] {key} cannot be changed: {why.format(old=old)}. {_WAY_OUT}")
