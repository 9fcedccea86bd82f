"""Finds the IDs that a model has rows for, by running it on other IDs and watching what it looks up.

So it sees through whatever the model does to an ID first, such as an offset, a clamp or a remainder.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from helios.models.id_ranges import HIGHEST_ID, LOWEST_ID, IdRange
from helios.models.tensors import Arrays, Features, graph_arrays, input_name
from helios.pyg.calling import FlatModel
from helios.pyg.loader import Samples
from helios.pyg.spelling import Spelling, Spellings

_FAR = 2**62 + 2**30  # it leaves room for an offset, and is still far as an int32
_ELSEWHERE = -1
"""Stands for a failure outside the look-ups, which are numbered from 0."""


Case = tuple[Samples, Arrays]


def id_ranges(
    model: Any, features: Features, read: Collection[str], batch: Case, lone_seed: Case
) -> list[IdRange]:
    """`read` has the file's inputs. Seeds are tried without neighbors, since a seed can be its own neighbor."""
    ranges = []
    for role, sample in batch[0].items():
        for vertex in sample.vertices:
            if input_name(role, vertex, "n_id") in read:
                for of_seeds in (True, False) if vertex == sample.seed_type else (False,):
                    case = lone_seed if of_seeds else batch
                    run, known = _trial(model, features, case, role, vertex, of_seeds)
                    if not (found := _range_of(run, known)):
                        continue
                    # A feature may tell the model which vertices have a row, and a range would refuse the rest.
                    as_new, _ = _trial(model, features, _as_new(case, role, vertex), role, vertex, of_seeds)
                    if any(_Lookups({}).watch(as_new, far).failed for far in (-_FAR, _FAR)):
                        ranges.append(IdRange(role, vertex, of_seeds, *found, known))
    return ranges


def _as_new(case: Case, role: str | None, vertex: str) -> Case:
    """With no feature sent for the vertices of this type."""
    samples, inputs = case
    sample, found = samples[role], samples[role].vertices[vertex]
    blank = replace(
        found,
        features={name: np.zeros_like(values) for name, values in found.features.items()},
        present={name: np.zeros_like(mask) for name, mask in found.present.items()},
    )
    return samples | {role: replace(sample, vertices=sample.vertices | {vertex: blank})}, inputs


def _trial(
    model: Any, features: Features, case: Case, role: str | None, vertex: str, of_seeds: bool
) -> tuple[Callable[[int], Any], int]:
    """A run in which the seeds, or all other vertices of the type, have a given ID. And an ID that one has."""
    samples, inputs = case
    graphs = {name: graph_arrays(sample, features) for name, sample in samples.items()}
    own = graphs[role].vertices[vertex]
    known = int(own["n_id"][-1]) if len(own["n_id"]) else 0
    first = len(graphs[role].seed_index) if vertex == graphs[role].seed_type and not of_seeds else 0
    if len(own["n_id"]) == first:  # the graph may have no edge yet
        own |= {key: np.pad(array, [(0, 1)] + [(0, 0)] * (array.ndim - 1)) for key, array in own.items()}
    arrays = {input_name("inputs", name): values for name, values in inputs.items()}
    for name, graph in graphs.items():
        arrays |= graph.by_name(name)
    flat = FlatModel(model, graphs, list(inputs), list(arrays))

    def run(id: int) -> Any:
        tensors = {name: torch.tensor(array) for name, array in arrays.items()}
        tensors[input_name(role, vertex, "n_id")][first:] = id
        return flat(*tensors.values())

    return run, known


def _range_of(run: Callable[[int], Any], known: int) -> tuple[int, int] | None:
    """The first and last ID around a known one with which `run` finds its rows. None if every ID does."""
    sound = _Lookups({}).watch(run, known)
    if sound.failed:
        return None

    def edge(sign: int, unbounded: int) -> int:
        # Only what fails for a far ID counts: `table[-1]` may be a spare row, and a later table may have gaps.
        unguarded = _Lookups(sound.indexes).watch(run, sign * _FAR).failed
        if not unguarded:
            return unbounded

        def fits(distance: int) -> bool:
            if sign * known + distance >= _FAR:
                return False
            seen = _Lookups(sound.indexes).watch(run, known + sign * distance)
            return not unguarded & (seen.failed | (seen.wrapped - sound.wrapped))

        return known + sign * _greatest(fits)

    found = edge(-1, LOWEST_ID), edge(1, HIGHEST_ID)
    return None if found == (LOWEST_ID, HIGHEST_ID) else found


def _greatest(fits: Callable[[int], bool]) -> int:
    low, high = 0, 1
    while fits(high):
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


class _Lookups:
    """One run's look-ups of rows. Where one fails, an index from a sound run lets the model go on."""

    def __init__(self, sound: dict[int, int]) -> None:
        self._sound, self._count = sound, 0
        self.indexes: dict[int, int] = {}
        self.failed: set[int] = set()
        self.wrapped: set[int] = set()

    def watch(self, run: Callable[[int], Any], id: int) -> "_Lookups":
        spellings: Spellings = {
            torch.nn.functional.embedding: self._embedding,
            torch.Tensor.__getitem__: self._item,
            torch.index_select: self._select,
            torch.Tensor.index_select: self._select,
        }
        try:
            with Spelling(spellings):
                run(id)
        except Exception:
            self.failed.add(_ELSEWHERE)
        return self

    def _embedding(self, input: Any, weight: Any, *options: Any, **named: Any) -> Any:
        return torch.nn.functional.embedding(self._checked(input, len(weight)), weight, *options, **named)

    def _select(self, input: Any, dim: int, index: Any) -> Any:
        return input.index_select(dim, self._checked(index, input.size(dim)))

    def _item(self, table: Any, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if not torch.is_tensor(first) or first.dtype not in (torch.int32, torch.int64):
            return table[key]
        return table[(self._checked(first, len(table), may_wrap=True), *rest)]

    def _checked(self, index: Any, rows: int, may_wrap: bool = False) -> Any:
        number, self._count = self._count, self._count + 1
        outside = (index >= rows) | (index < -rows * may_wrap)
        if index.numel():
            self.indexes[number] = int(index.flatten()[0])
        if outside.any():
            self.failed.add(number)
        elif (index < 0).any():
            self.wrapped.add(number)
        return index.masked_fill(outside, self._sound.get(number, 0))
