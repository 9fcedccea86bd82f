"""The categories that a model of samples reads. Their numbers must mean what they meant in training."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from msgspec import Struct

from helios.errors import Conflict, shown
from helios.models.tensors import Arrays, Features, attribute_of, input_name, relation_of
from helios.sample import Sample
from helios.schema.model import Schema

_WAY_OUT = "Restore the graph file, or train and export the model again"


class Place(Struct, frozen=True):
    owner: Literal["vertex", "edge"]
    type: str
    feature: str

    def __str__(self) -> str:
        return f"{self.type}.{self.feature}"


class Category(Struct, frozen=True, omit_defaults=True):
    place: Place
    values: tuple[str, ...] = ()
    buckets: int = 0

    def __str__(self) -> str:
        return f"a category of {self.buckets} buckets" if self.buckets else "a category of listed values"


def categories_read(
    samples: Mapping[str | None, Sample], features: Features, inputs: Collection[str], schema: Schema
) -> list[Category]:
    """Those that reach a file with these ONNX inputs, under their own names or inside `x` and `edge_attr`."""
    found: dict[Place, Category] = {}
    for role, sample in samples.items():
        for place, prefix, matrix in _places(role, sample):
            kinds = schema.vertices if place.owner == "vertex" else schema.edges
            feature = kinds[place.type].features[place.feature]
            names = {attribute_of(feature.name)}
            if place.owner == "edge":  # it gives way to a vertex feature of its name
                names.add(attribute_of(feature.name, taken=[feature.name]))
            if feature.name in features.get(place.type, ()):
                names.add(matrix)
            if feature.is_category and any(f"{prefix}.{name}" in inputs for name in names):
                found[place] = Category(place, feature.values, feature.buckets)
    return list(found.values())


def _places(role: str | None, sample: Sample) -> Iterator[tuple[Place, str, str]]:
    """Each feature, how its type's inputs begin, and the matrix that it may be a part of."""
    for name, found in sample.vertices.items():
        for feature in found.features:
            yield Place("vertex", name, feature), input_name(role, name), "x"
    for hop in sample.hops:
        prefix = input_name(role, *relation_of(hop, sample._undirected))
        for feature in hop.features:
            yield Place("edge", hop.edge, feature), prefix, "edge_attr"


def check_categories(recorded: Sequence[Category], declared: Sequence[Category]) -> None:
    """A list may have grown at its end. Any other change would give a text another number."""
    before, now = ({each.place: each for each in side} for side in (recorded, declared))
    for place in before | now:
        old, new = before.get(place), now.get(place)
        if old is None or new is None or old.buckets != new.buckets:
            raise Conflict(
                f"it takes {place} as {old or 'plain numbers'}, "
                f"and the graph file declares {new or 'no such category'}. {_WAY_OUT}"
            )
        for number, text in enumerate(old.values):
            if new.values[number : number + 1] != (text,):
                found = shown(new.values[number]) if number < len(new.values) else "none"
                raise Conflict(
                    f"it was trained with {shown(text)} as value {number + 1} of {place}, "
                    f"where the graph file has {found}. {_WAY_OUT}"
                )


def as_in_training(sample: Sample, recorded: Sequence[Category]) -> Sample:
    """A value that was listed after the export gets 0, as it did in training."""
    counts = {each.place: len(each.values) for each in recorded if each.values}
    if not counts:
        return sample

    def known(place: Place, numbers: np.ndarray) -> np.ndarray:
        return np.where(numbers > counts[place], 0, numbers) if place in counts else numbers

    return _changed(sample, known)


def with_number(sample: Sample, place: Place, number: int) -> Sample:
    """Every row has this number for one category."""
    return _changed(sample, lambda each, values: np.full_like(values, number) if each == place else values)


def _changed(sample: Sample, change: Callable[[Place, np.ndarray], np.ndarray]) -> Sample:
    def of(owner: Literal["vertex", "edge"], kind: str, features: Arrays) -> Arrays:
        return {name: change(Place(owner, kind, name), values) for name, values in features.items()}

    return replace(
        sample,
        vertices={n: replace(v, features=of("vertex", n, v.features)) for n, v in sample.vertices.items()},
        hops=[replace(hop, features=of("edge", hop.edge, hop.features)) for hop in sample.hops],
    )
