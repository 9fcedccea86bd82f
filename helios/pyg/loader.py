"""Mini-batches of seeds or pairs, from an offline graph or a running service."""

import time as clock
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from helios.client.blocking import Client
from helios.errors import InvalidInput, Unavailable, shown
from helios.graph_file import check_name
from helios.models.manifest import check_gives_samples
from helios.models.model import empty_sample
from helios.models.tensors import Arrays, Features, check_features, types_in
from helios.offline.graph import Graph
from helios.pyg.convert import as_tensor, converted, set_seed_time, store_of
from helios.pyg.negatives import Negatives, Seeds
from helios.pyg.pairs import Pairs, checked_count, checked_negatives, roles_at_ends
from helios.pyg.ranks import Share
from helios.pyg.workers import in_workers
from helios.sample import Sample
from helios.store.arrays import as_texts
from helios.updates.columns import as_values, id_column
from helios.updates.times import time_column

Samples = dict[str | None, Sample]

_PENDING_WAIT_S = 10.0


class _Epoch(NamedTuple):
    """Everything that is drawn for an epoch, so that a batch is the same in whichever process it is made."""

    order: np.ndarray
    salt: int | None
    entropy: tuple[int, ...]
    """For its negatives."""


class Loader:
    """Yields PyTorch Geometric mini-batches of sampled neighborhoods. Iterating once is one epoch.

    Example:
        loader = Loader(graph, "recent", accounts, labels=fraud, time=times, shuffle=True)
        for batch in loader:
            scores = model(batch.x, batch.edge_index)[: batch.batch_size]
            loss = criterion(scores, batch.y)

    A batch is `Data` or `HeteroData` with the seeds as the first rows of their type. For pairs it is a dict
    with one of those for each role. docs/training.md lists a batch's attributes. A loader can be
    pickled, with its source.

    Args:
        source: A `helios.Graph` or a `helios.Client`.
        query: A query's name. For pairs, one name for all roles, or a dict with a name for each.
        seeds: A column of IDs. For pairs, a dict with one column for each role.
        labels: One label for each seed or pair. They become `y`.
        time: Each label's time. The seed is sampled a microsecond earlier, so that it never sees the
            event that it should predict. Needs a `Graph`.
        inputs: Extra columns for the model, by name. They become `batch.inputs`.
        features: For each type, the features that make up its `x` or `edge_attr`. The default is all.
        batch_size: The number of seeds or pairs in a batch, before any negatives are added.
        shuffle: Takes the seeds in a new order each epoch, following `torch.manual_seed`.
        disjoint: Gives each seed its own copy of its vertices, as a served prediction does. A `ppr`
            query always does.
        resample: Draws other random samples each epoch. Needs a `Graph`. A `ppr` query draws nothing, so
            its samples stay the same.
        distributed: Gives each `torch.distributed` rank its own share of the seeds, padded to one length as
            `DistributedSampler` does. Every rank must pass the same seeds, and start every epoch.
        negatives: For pairs, how many false ones to add for each, by the role to replace: `{"payee": 5}`.
            That role is drawn from the vertices that exist at the pair's time, anew each epoch, following
            `torch.manual_seed`. `y` is 1 for true rows and 0 for these. Needs a `Graph`.
        exclude: For pairs, an edge type. Each is sampled as if no such edge joined it, in either direction.
            Its negatives do not see those edges either. Needs a `Graph`, and queries of hops.
        num_workers: How many processes make the batches, as in PyTorch. With 0 this one does. The batches
            are the same for any number.

    Raises:
        NotFound: No query has this name.
        InvalidInput: The query gives walks, the columns differ in length, or a value or an option cannot
            be used. With `distributed`: there is no process group, or while iterating, the ranks' seeds differ.
            With `negatives`, while iterating: the graph has no vertex to draw.
        Unavailable: While iterating, a `Client`'s sample stayed incomplete for ten seconds.
    """

    def __init__(
        self,
        source: Any,
        query: str | Mapping[str, str],
        seeds: Any,
        *,
        labels: Any = None,
        time: Any = None,
        inputs: Mapping[str, Any] | None = None,
        features: Features | None = None,
        batch_size: int = 256,
        shuffle: bool = False,
        disjoint: bool = True,
        resample: bool = False,
        distributed: bool = False,
        negatives: Mapping[str, int] | None = None,
        exclude: str | None = None,
        num_workers: int = 0,
    ) -> None:
        self._source, self._queries = source, _queries_by_role(query, seeds)
        if isinstance(source, Graph):
            self._schema = source._schema
            self._plans = {name: source._plan(name) for name in self._queries.values()}
        elif not isinstance(source, Client):
            raise InvalidInput(f"a Loader reads a helios.Graph or a helios.Client, not {shown(source)}")
        elif time is not None or resample:
            raise InvalidInput(
                "a service holds only its current samples; for time or resample, "
                "load from a helios.Graph after graph.read_history(client)"
            )
        elif negatives is not None or exclude is not None:
            raise InvalidInput(
                "a service neither lists its vertices nor samples without an edge; for negatives or exclude, "
                "load from a helios.Graph after graph.read_history(client)"
            )
        else:
            catalog = source._catalog()
            self._schema = catalog.schema
            self._plans = {name: catalog.query(name).plan for name in self._queries.values()}
        for name, plan in self._plans.items():
            check_gives_samples(name, plan)
        self._batch_size = checked_count(batch_size, "batch_size", 1)
        self._workers = checked_count(num_workers, "num_workers", 0)
        if time is not None and not disjoint:
            raise InvalidInput("seeds with times cannot share their vertices; leave out disjoint=False")
        if exclude is not None and not disjoint:
            raise InvalidInput("pairs with exclude cannot share their vertices; leave out disjoint=False")
        if negatives is not None and labels is not None:
            raise InvalidInput("with negatives, y is 1 for every pair that you give; leave out labels")

        self._seeds = {
            role: self._ids(role, seeds if role is None else seeds[role]) for role in self._queries
        }
        self._count = len(next(iter(self._seeds.values())))
        for role, ids in self._seeds.items():
            self._check_rows(f"seeds.{role}", ids)
        self._labels = None if labels is None else self._numbers("labels", labels)
        self._inputs = {
            check_name(name, "input"): self._input(f"inputs.{name}", values)
            for name, values in (inputs or {}).items()
        }
        self._as_of = None
        if time is not None:
            self._as_of = (time_column(time, self._count, self._schema.time_unit, None) - 1).view("M8[us]")
        self._features = self._chosen(features)
        self._shuffle, self._disjoint, self._resample = shuffle, disjoint, resample
        plans = {role: self._plans[name] for role, name in self._queries.items()}
        self._exclude = None if exclude is None else (exclude, roles_at_ends(exclude, self._schema, plans))
        self._negatives = None
        if negatives is not None:
            counts = checked_negatives(negatives, plans)
            self._negatives = Negatives(counts, {role: plans[role].seed_type for role in counts}, self._as_of)
        self._share = Share(self._count, self._seeds.values(), bool(shuffle)) if distributed else None
        self._epoch = 0

    def __len__(self) -> int:
        return -(-(self._count if self._share is None else len(self._share)) // self._batch_size)

    def __iter__(self) -> Iterator[Any]:
        epoch = self._next_epoch()
        if self._workers and len(self):
            self._warm_up(epoch)
            yield from in_workers(partial(self._batch_at, epoch), len(self), self._workers)
        else:
            yield from (self._batch_at(epoch, number) for number in range(len(self)))

    def _next_epoch(self) -> _Epoch:
        self._epoch += 1
        salt = self._schema.salt ^ self._epoch if self._resample else None
        if self._share is not None:
            order = self._share.next_epoch()
        else:
            order = torch.randperm(self._count).numpy() if self._shuffle else np.arange(self._count)
        if self._negatives is None or not self._count:
            return _Epoch(order, salt, ())
        self._negatives.follow(self._source)
        # Ranks are often seeded alike, and would then all draw the same vertices.
        return _Epoch(order, salt, (int(torch.randint(2**62, ())), self._share.rank if self._share else 0))

    def _warm_up(self, epoch: _Epoch) -> None:
        """Builds the graph's indexes here, or each worker would build its own in every epoch."""
        if isinstance(self._source, Graph):
            # State edges have one index for the past, and one for the present.
            for row in [0] if self._as_of is None else [self._as_of.argmin(), self._as_of.argmax()]:
                self._samples(np.array([row]), self._disjoint, epoch.salt)

    def _batch_at(self, epoch: _Epoch, number: int) -> Any:
        rows = epoch.order[number * self._batch_size :][: self._batch_size]
        seeds, labels = self._seeds_at(rows), None if self._labels is None else self._labels[rows]
        if self._negatives is not None:
            true_count, rng = len(rows), np.random.default_rng([*epoch.entropy, number])
            rows, seeds = self._negatives.added_to(rows, seeds, rng)
            labels = (np.arange(len(rows)) < true_count).astype(np.float32)
        return self._batch(self._samples(rows, self._disjoint, epoch.salt, seeds), rows, labels)

    def _samples(
        self, rows: np.ndarray, disjoint: bool, salt: int | None = None, seeds: Seeds | None = None
    ) -> Samples:
        """`seeds` stand in for those of the rows."""
        true = self._seeds_at(rows)
        seeds = seeds or true
        if not isinstance(self._source, Graph):
            return {role: self._whole(self._queries[role], ids, disjoint) for role, ids in seeds.items()}
        as_of, excluded = None if self._as_of is None else self._as_of[rows], []
        if self._exclude is not None:
            edge, (source, destination) = self._exclude
            # A negative must not see its true pair's edge either, or one edge more would give it away.
            for pairs in [true] if self._negatives is None else [true, seeds]:
                excluded.append(self._source._excluded(edge, pairs[source], pairs[destination]))
        return {
            role: self._source._sample(self._queries[role], ids, as_of, salt, disjoint, excluded)
            for role, ids in seeds.items()
        }

    def _whole(self, query: str, seeds: np.ndarray, disjoint: bool) -> Sample:
        """A live sample with rows still on their way would teach the model neighborhoods that never were."""
        deadline = clock.monotonic() + _PENDING_WAIT_S
        while (sample := self._source.sample(query, seeds, disjoint=disjoint)).pending:
            if clock.monotonic() > deadline:
                raise Unavailable(
                    f"{sample.pending} rows of {query!r} were still pending after {_PENDING_WAIT_S:g} s; "
                    "use a smaller batch, or load from a helios.Graph after graph.read_history(client)"
                )
            clock.sleep(0.02)
        return sample

    def _seeds_at(self, rows: np.ndarray) -> Seeds:
        return {role: ids[rows] for role, ids in self._seeds.items()}

    def _inputs_at(self, rows: np.ndarray) -> Arrays:
        return {name: values[rows] for name, values in self._inputs.items()}

    def _batch(self, samples: Samples, rows: np.ndarray, labels: np.ndarray | None) -> Any:
        if None in samples:
            batch = converted(samples[None], self._features)
            seeds = store_of(batch, samples[None].seed_type)
        else:
            batch = seeds = Pairs({str(role): converted(s, self._features) for role, s in samples.items()})
        if self._as_of is not None:
            for role, sample in samples.items():
                data = batch if role is None else batch[role]
                set_seed_time(data, sample.seed_type, self._as_of[rows].view(np.int64) + 1)
        seeds.input_id = as_tensor(rows)
        if labels is not None:
            seeds.y = as_tensor(labels)
        if self._inputs or None not in samples:
            batch.inputs = {name: as_tensor(values) for name, values in self._inputs_at(rows).items()}
        return batch

    def _ids(self, role: str | None, values: Any) -> np.ndarray:
        kind = self._schema.vertices[self._plans[self._queries[role]].seed_type]
        return as_texts(id_column(values, kind.id, "seeds" if role is None else f"seeds.{role}"))

    def _chosen(self, features: Features | None) -> dict[str, list[str]]:
        known: dict[str, list[str]] = {}
        for plan in self._plans.values():
            known |= {name: list(own) for name, own in types_in(empty_sample(plan, self._schema)).items()}
        if features is None:
            return known
        check_features(features, known)
        return {name: list(chosen) for name, chosen in features.items()}

    def _numbers(self, place: str, values: Any) -> np.ndarray:
        """Floats become float32 and whole numbers int64, as PyTorch's layers and losses expect."""
        values = as_values(values, place)
        self._check_rows(place, values)
        try:
            array = np.asarray(values)
        except ValueError:
            raise InvalidInput(f"the rows of {place} differ in length") from None
        if array.dtype.kind not in "biuf":
            raise InvalidInput(f"{place} must be numbers, with none missing; number any classes from 0")
        return array.astype({"f": np.float32, "b": bool}.get(array.dtype.kind, np.int64))

    def _input(self, place: str, values: Any) -> np.ndarray:
        array = self._numbers(place, values)
        if array.ndim > 2:
            raise InvalidInput(f"{place} must have one number or one list of numbers a seed")
        return array.astype(np.int64) if array.dtype == bool else array

    def _check_rows(self, place: str, values: Any) -> None:
        if len(values) != self._count:
            raise InvalidInput(f"{place} has {len(values)} rows for {self._count} seeds")


def _queries_by_role(query: str | Mapping[str, str], seeds: Any) -> dict[str | None, str]:
    if isinstance(query, Mapping):
        if not query or not isinstance(seeds, Mapping) or set(seeds) != set(query):
            raise InvalidInput(f"seeds must map each of the query's roles to a column: {shown(list(query))}")
        return {check_name(role, "role"): query[role] for role in seeds}
    if isinstance(seeds, Mapping) and seeds:
        return {check_name(role, "role"): query for role in seeds}
    return {None: query}
