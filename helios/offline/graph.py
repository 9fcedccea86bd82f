"""The offline graph: the service's answers at any time, in this process."""

import threading
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from helios.client.blocking import Client
from helios.errors import Conflict, InvalidInput, NotFound, shown, suggest
from helios.files.options import FilePath, LoadOptions, LoadResult
from helios.graph_file import read_graph_file
from helios.offline.store import Store
from helios.offline.timelines import Moments
from helios.query.model import Plan
from helios.query.plan import plan_query
from helios.sample import Sample
from helios.schema.evolution import evolve
from helios.updates.columns import id_column, is_scalar
from helios.updates.times import LATEST_US, now_us, time_column
from helios.updates.writer import Batches, Writer


class Graph(Writer[int]):
    """A graph inside this process, which gives the service's samples for any moment, with no server.

    Example:
        graph = helios.Graph("shop.toml")
        graph.add_edges("Click", ["u1", "u1"], [20, 21], time=[100, 200])
        sample = graph.sample("recommend", ["u1"], as_of=150)  # has only the first click

    It starts empty and keeps every update in memory. The first sample after a write sorts the data, so
    write first and sample afterwards. Threads may share one graph.

    Args:
        path: The graph file, which declares the types and queries.

    Raises:
        InvalidInput: The graph file cannot be read, or is not valid.
    """

    def __init__(self, path: FilePath) -> None:
        file = read_graph_file(path)
        self._path, self._schema = path, file.schema
        self._plans = {name: plan_query(text, file.schema) for name, text in file.queries.items()}
        self._store = Store(file.schema)
        self._lock = threading.Lock()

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
            disjoint: Gives each seed its own copy of its vertices. Otherwise seeds share them.

        Returns:
            One `Sample` for all the seeds.

        Raises:
            NotFound: No query has this name.
            InvalidInput: A seed, a time or the salt cannot be used.
        """
        plan = self._plan(query)
        ids = id_column(seeds, self._schema.vertices[plan.seed_type].id, "seeds")
        salt = self._schema.salt if salt is None else _checked_salt(salt)
        with self._lock:
            moments = self._moments(as_of, len(ids))
            return self._store.sample(query, plan, ids, moments, salt, disjoint or not is_scalar(as_of))

    def _write(self, batches: Batches) -> int:
        checked = list(batches(self._schema))
        with self._lock:
            for batch in checked:
                self._store.add(batch)
        return sum(map(len, checked))

    def _plan(self, query: str) -> Plan:
        if not isinstance(query, str) or query not in self._plans:
            raise NotFound(f"no query is named {shown(query)}; {suggest(str(query), self._plans)}")
        return self._plans[query]

    def _moments(self, as_of: Any, count: int) -> Moments:
        if as_of is None:
            clock_us = self._store.newest_us if self._schema.clock == "event" else now_us()
            return Moments(np.full(count, LATEST_US), np.full(count, clock_us))
        as_of_us = np.array(time_column(as_of, count, self._schema.time_unit, None, column="as_of"))
        return Moments(as_of_us, as_of_us)


def _checked_salt(salt: Any) -> int:
    if isinstance(salt, bool) or not isinstance(salt, int | np.integer) or not -(2**63) <= salt < 2**63:
        raise InvalidInput(f"salt must be a whole number that fits in 64 signed bits, not {shown(salt)}")
    return int(salt)
