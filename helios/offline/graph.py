"""The offline graph: the service's answers at any time, in this process."""

import io
import threading
from collections.abc import Mapping, Sequence
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from helios.client.blocking import Client
from helios.errors import Conflict, InvalidInput, NotFound, shown, suggest
from helios.files.options import FilePath, LoadOptions, LoadResult
from helios.graph_file import read_graph_file
from helios.offline.forks import lock_for_forks
from helios.offline.hops import Excluded, sampled
from helios.offline.lifetimes import Lifetimes, lifetimes
from helios.offline.whole import relations_named, whole_graph
from helios.query.model import Plan
from helios.query.plan import plan_query
from helios.sample import Sample
from helios.schema.evolution import evolve
from helios.store import pagerank, saved, walking
from helios.store.moments import Moments
from helios.store.store import Store
from helios.tables.entries import keys_of
from helios.updates.columns import checked_salt, id_column, is_scalar
from helios.updates.times import now_us, time_column
from helios.updates.writer import Batches, Writer
from helios.walks import Walks
from helios.wire.envelope import FILTERS_VERSION, Decoder, encode

_decode_plans: Decoder[dict[str, Plan]] = Decoder(dict[str, Plan], "a saved graph's queries")


class Graph(Writer[int]):
    """A graph inside this process, which gives the service's samples for any moment, with no server.

    Example:
        graph = helios.Graph("shop.toml")
        graph.add_edges("Click", ["u1", "u1"], [20, 21], time=[100, 200])
        sample = graph.sample("recommend", ["u1"], as_of=150)  # has only the first click

    It starts empty and keeps every update in memory, unless it is saved and opened again. Writes and reads
    may alternate. Threads may share one graph. It can be pickled, and a forked process gets its own copy.

    Args:
        path: The graph file, which declares the types and queries.

    Raises:
        InvalidInput: The graph file cannot be read, or is not valid.
    """

    _plans: dict[str, Plan]
    _lock: threading.Lock
    _writes: int
    """Grows whenever updates are added."""
    _opened: tuple[Path, tuple[int, ...]] | None = None
    """The folder that it is mapped from, and which file was in it."""

    def __init__(self, path: FilePath) -> None:
        file = read_graph_file(path)
        plans = {name: plan_query(text, file.schema) for name, text in file.queries.items()}
        self._start(path, Store(file.schema), plans)

    @classmethod
    def open(cls, folder: FilePath) -> "Graph":
        """Opens a graph that `save` wrote. It is mapped from disk, so it may be larger than memory.

        It takes further writes, which stay in memory until it is saved again.

        Args:
            folder: The folder that was given to `save`. No graph file is needed.

        Returns:
            The graph, with its types, queries and every update.

        Raises:
            NotFound: The folder holds no saved graph.
            InvalidInput: The saved graph is damaged, or cannot be read.
            HeliosError: A later release of Helios saved it.
        """
        version = _version_in(_folder(folder))
        try:
            store, note = saved.load(_folder(folder), mapped=True)
        except OSError as error:
            raise InvalidInput(f"cannot open the graph in {folder}: {error.strerror or error}") from None
        if store.holding:
            raise InvalidInput(f"{folder} holds a graph worker's snapshot, which is only a part of its graph")
        graph = cls.__new__(cls)
        graph._start(folder, store, _decode_plans(note))
        graph._opened = (_folder(folder).absolute(), version)
        return graph

    def save(self, folder: FilePath) -> None:
        """Writes the graph to a folder, with the indexes that its queries need, for `Graph.open`.

        Args:
            folder: It is made if it does not exist. A graph that was saved there is replaced, in one step.

        Raises:
            InvalidInput: The folder cannot be written. Any graph that it held is unchanged.
        """
        with self._lock:
            self._store.settle()
            for plan in self._plans.values():
                self._store.prepare(plan)
            try:
                saved.save(self._store, _folder(folder), self._note())
            except OSError as error:
                raise InvalidInput(f"cannot save the graph in {folder}: {error.strerror or error}") from None

    def load(self, path: FilePath | Sequence[FilePath], **options: Unpack[LoadOptions]) -> LoadResult:
        """Reads files into the graph, as `helios load` does.

        Args:
            path: A delimited text, JSON Lines, Parquet or Arrow file, a folder of them, or a list.
            **options: The flags of `helios load`: `edge` or `vertex` names the rows' type. The others are
                `columns`, `map`, `time_unit`, `time`, `skip_bad_rows`, `refused_rows`, `delimiter`,
                `header`, `encoding`, `date_order` and `decimal`. docs/loading.md describes them.

        Returns:
            A `LoadResult`, which counts the rows that were loaded and refused.

        Raises:
            InvalidInput: A file is unreadable or ambiguous, or has a bad row and `skip_bad_rows` is off.
                The rows before that point stay loaded.
        """
        from helios.files.load import Load  # brings in Arrow

        load = Load(path, self._schema, options)
        for batch in load:
            with self._lock:
                self._writes += 1
                self._store.add(batch)
        return load.result

    def read_history(self, service: Any) -> None:
        """Copies in every update that a running graph still holds, and its installed queries.

        Calling it again adds only what is new.

        Args:
            service: A `Client` or a URL. If the service uses tokens, this needs the admin token.

        Raises:
            Conflict: The graph file, or a query in it, differs from the service's.
            Unavailable: The service cannot be reached.
        """
        if isinstance(service, str):
            with Client(service) as client:
                return self.read_history(client)
        if not isinstance(service, Client):
            raise InvalidInput(f"read_history takes a helios.Client or a URL, not {shown(service)}")
        catalog = service._catalog()
        plans = {name: generation.plan for name, generation in catalog.active.items()}
        try:
            evolve(catalog.schema, self._schema)
        except (Conflict, InvalidInput) as error:
            raise Conflict(f"{self._path} does not describe the running graph: {error}") from None
        for name, plan in plans.items():
            if not plan.samples_like(self._plans.get(name, plan)):
                raise Conflict(f"the query {name!r} in {self._path} is not the one that the service runs")
        self._plans = plans | self._plans
        for batch in service._history():
            with self._lock:
                self._writes += 1
                self._store.add_keyed(batch)

    def sample(
        self, query: str, seeds: Any, *, as_of: Any = None, salt: int | None = None, disjoint: bool = False
    ) -> Sample:
        """Gives the answer of a service that holds just the updates with a time at or before `as_of`.

        Args:
            query: The name of a query in the graph file, or of one that `read_history` brought.
            seeds: A column of IDs of the vertices to start from.
            as_of: A date-time, or a number in the graph's `time_unit`. Any `ttl` counts back from it. A
                column with one time for each seed implies `disjoint`. By default every update counts.
            salt: Replaces the graph file's salt, and so draws other random samples.
            disjoint: Gives each seed its own copy of its vertices. Otherwise seeds share them. A `ppr`
                query is always disjoint.

        Returns:
            One `Sample` for all the seeds.

        Raises:
            NotFound: No query has this name.
            InvalidInput: A seed, a time or the salt cannot be used, or the query gives walks.
        """
        return self._sample(query, seeds, as_of, salt, disjoint)

    def walks(
        self, query: str, seeds: Any, start: Any = None, salt: int | None = None, as_of: Any = None
    ) -> Walks:
        """Gives the walks of a service that holds just the updates with a time at or before `as_of`.

        Args:
            query: The name of a query that ends in `.walks(n)`.
            seeds: A column of IDs of the vertices to start from.
            start: One time, or one for each seed, which stands for an edge before the first. It needs a
                query with `time`.
            salt: Replaces the graph file's salt, and so draws other walks.
            as_of: One time, or one for each seed, as for `sample`. By default every update counts.

        Returns:
            One `Walks`, with n for each seed in turn.

        Raises:
            NotFound: No query has this name.
            InvalidInput: A seed, a time or the salt cannot be used, or the query does not give walks.
        """
        plan = self._plan(query)
        if not plan.is_walk:
            raise InvalidInput(f"the query {query!r} gives samples, so ask for it with sample(), not walks()")
        ids, salt = self._seeds(plan, seeds), self._salt(salt)
        start_us = None if start is None else self._times(start, len(ids), "start")
        with self._lock:
            moments = self._moments(as_of, len(ids))
            self._store.settle()
            return walking.walks(self._store, plan, ids, moments, salt, start_us)

    def to_pyg(
        self,
        relations: Sequence[str] | None = None,
        features: Mapping[str, Sequence[str]] | None = None,
        as_of: Any = None,
    ) -> Any:
        """Gives the whole graph for PyTorch Geometric, named as a sample's data is. This needs the extra `[pyg]`.

        It has each vertex with a live edge of these relations or a live feature, in the order of their IDs.

        Args:
            relations: The edge types that carry messages. "Pays" goes from source to destination, and
                "rev_Pays" the other way. An undirected type goes both ways. By default every type does.
            features: For each type, the features that make up its `x` or `edge_attr`, in order. A vertex type
                that is left out gets a column of ones. By default every feature is used.
            as_of: One time, as for `sample`. By default every update counts.

        Returns:
            `Data` for one relation over one vertex type, and otherwise `HeteroData`. `n_id` has each row's ID.

        Raises:
            InvalidInput: A relation or a feature is unknown or repeated, or `as_of` is not one time.
            ImportError: The extra is not installed.
        """
        from helios.pyg.whole import whole_data

        chosen = relations_named(self._schema, relations)
        if as_of is not None and not is_scalar(as_of):
            raise InvalidInput(f"as_of must be one time for the whole graph, not {shown(as_of)}")
        with self._lock:
            moment = self._moments(as_of, 1)
            self._store.settle()
            sample = whole_graph(self._store, chosen, moment)
        return whole_data(sample, chosen, features, self._schema)

    def __getstate__(self) -> dict[str, Any]:
        """A process that is being started maps an opened graph too. Any other pickle must stand alone."""
        with self._lock:
            state = {"path": self._path, "note": self._note(), "writes": self._writes}
            is_as_saved = (
                self._opened and not self._writes and _version_in(self._opened[0]) == self._opened[1]
            )
            if is_as_saved and get_spawning_popen() is not None:
                return state | {"opened": self._opened}
            self._store.settle()
            saved.write(self._store, file := io.BytesIO(), b"")
            return state | {"store": file.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "opened" in state:
            folder, version = self._opened = state["opened"]
            store, _ = saved.load(folder, mapped=True)
            if _version_in(folder) != version:
                raise Conflict(f"the graph in {folder} was saved again while this process was starting")
        else:
            file = io.BytesIO(state["store"])
            file.name = "the pickled graph"
            store, _ = saved.read(file)
        self._start(state["path"], store, _decode_plans(state["note"]))
        self._writes = state["writes"]

    def _note(self) -> bytes:
        version = FILTERS_VERSION if any(plan.is_filtered for plan in self._plans.values()) else 1
        return encode(self._plans, version)

    def _sample(
        self, query: str, seeds: Any, as_of: Any, salt: Any, disjoint: bool, excluded: Sequence[Excluded] = ()
    ) -> Sample:
        plan = self._plan(query)
        if plan.is_walk:
            raise InvalidInput(f"the query {query!r} gives walks, so ask for it with walks(), not sample()")
        ids, salt = self._seeds(plan, seeds), self._salt(salt)
        with self._lock:
            moments = self._moments(as_of, len(ids))
            self._store.settle()
            if plan.traversal:
                return pagerank.neighborhoods(self._store, query, plan, ids, moments)
            disjoint = disjoint or not is_scalar(as_of)
            return sampled(self._store, query, plan, ids, moments, salt, disjoint, excluded=excluded)

    def _excluded(self, edge: str, sources: Any, destinations: Any) -> Excluded:
        kind, vertices = self._schema.edges[edge], self._schema.vertices
        ends = ((sources, kind.source), (destinations, kind.destination))
        return Excluded(edge, *(keys_of(id_column(ids, vertices[name].id, "seeds")) for ids, name in ends))

    def _lifetimes(self, vertex: str, as_of: np.ndarray | None) -> Lifetimes:
        """At each of these rising times, or else at the one moment when every update counts."""
        with self._lock:
            moments = self._moments(as_of, 1 if as_of is None else len(as_of))
            self._store.settle()
            return lifetimes(self._store, vertex, moments)

    def _start(self, path: FilePath, store: Store, plans: dict[str, Plan]) -> None:
        self._path, self._schema, self._store, self._plans = path, store.schema, store, plans
        self._lock, self._writes = lock_for_forks(), 0
        # A type's edges are kept by the end that its first query needs, and by the other only once that is read.
        for plan in plans.values():
            for edge, sides in plan.lanes:
                if all(edge != held for held, _ in store.edges):
                    store.edges_by(edge, sides)

    def _write(self, batches: Batches) -> int:
        checked = list(batches(self._schema))
        with self._lock:
            self._writes += 1
            for batch in checked:
                self._store.add(batch)
        return sum(map(len, checked))

    def _plan(self, query: str) -> Plan:
        if not isinstance(query, str) or query not in self._plans:
            raise NotFound(f"no query is named {shown(query)}; {suggest(str(query), self._plans)}")
        return self._plans[query]

    def _seeds(self, plan: Plan, seeds: Any) -> np.ndarray:
        return id_column(seeds, self._schema.vertices[plan.seed_type].id, "seeds")

    def _times(self, times: Any, count: int, name: str) -> np.ndarray:
        return np.array(time_column(times, count, self._schema.time_unit, None, column=name))

    def _moments(self, as_of: Any, count: int) -> Moments:
        if as_of is None:
            return Moments.latest(count, self._store.newest_us if self._schema.clock == "event" else now_us())
        as_of_us = self._times(as_of, count, "as_of")
        return Moments(as_of_us, as_of_us)

    def _salt(self, salt: Any) -> int:
        return self._schema.salt if salt is None else checked_salt(salt)


def _version_in(folder: Path) -> tuple[int, ...]:
    """Tells a saved graph from one that has replaced it."""
    try:
        status = (folder / saved.FILE_NAME).stat()
    except OSError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


def _folder(folder: Any) -> Path:
    try:
        return Path(folder)
    except TypeError:
        raise InvalidInput(f"folder must be a path, not {shown(folder)}") from None
