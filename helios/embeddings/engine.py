"""Runs a program's steps in order, once a window, over the vertices whose inputs have changed."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from helios.embeddings.aggregators import Aggregator, aggregator_for
from helios.embeddings.failures import Failures
from helios.embeddings.latest import Latest
from helios.embeddings.live_edges import LiveEdges
from helios.embeddings.live_features import LiveFeatures
from helios.embeddings.vertices import Flags, VertexState
from helios.kernels.embeddings.rows import swap_rows, take_rows
from helios.models.program import Aggregate, Program, Stage, relations_of
from helios.store.arrays import give_back_freed_memory
from helios.store.holding import Holding
from helios.store.store import Store

RunStage = Callable[[Stage, Sequence[np.ndarray]], list[np.ndarray]]


class Messages(NamedTuple):
    """The latest rows of one value, for some vertices of another shard."""

    name: str
    keys: np.ndarray
    values: np.ndarray


_PART_BYTES = (
    384 << 10
)  # of a stage's inputs and outputs at a time, so that they stay in the processor's cache
_FEWEST_ROWS = 64


def holding_for(program: Program, shard: int = 0, shards: int = 1) -> Holding:
    """Changes go forward along edges, and an aggregate is made again backward, so it needs both ends."""
    lanes = {(each.edge, sides) for each in program.relations for sides in (each.sides, each.source_sides)}
    return Holding(frozenset(lanes), frozenset(program.x), frozenset(program.x), shard, shards, True)


class Engine:
    """For one thread, which is also the only one to use the store. Any other may read `outputs` and `sent`."""

    def __init__(self, store: Store, program: Program, run_stage: RunStage) -> None:
        assert store.holding is not None
        self._store, self._program, self._run_stage = store, program, run_stage
        shard, shards, kinds = store.holding.shard, store.holding.shards, store.schema.vertices
        self.outputs = {
            vertex: Latest(program.values[name].width, kinds[vertex].id == "string")
            for vertex, name in program.outputs.items()
        }
        self.sent = {step.message: Latest(program.values[step.message].width) for step in program.aggregates}
        """The messages of this shard's vertices, for the other shards."""
        if shards == 1:
            self.sent = {}
        self.computed, self._has_started, self._failures = 0, False, Failures()
        self.last_failure: str | None = None
        """The last vertex that a stage could not compute, and why."""

        self._states = {
            name: VertexState(store.vertices[name].numbering, shard, shards) for name in program.x
        }
        self._readers: dict[str, list[Aggregate | Stage]] = defaultdict(list)
        for step in program.steps:
            for name in dict.fromkeys(step.inputs):
                self._readers[name].append(step)
        self._stored = self._readers.keys() - {step.output for step in program.aggregates}
        for name in self._stored:
            self._state_of(name).all.declare(("value", name), np.float32, program.values[name].width)
        for state in self._states.values():
            state.all.declare("present", bool)

        edge_types = {relation.edge for relation in program.relations}
        self._edges = {edge: LiveEdges(store, edge, self._states) for edge in sorted(edge_types)}
        self._features = {
            name: LiveFeatures(store, name, program.features_in(store.schema, name), state)
            for name, state in self._states.items()
        }
        self._aggregators: dict[str, Aggregator] = {
            step.output: aggregator_for(step, self._edges[step.relation.edge], self._states)
            for step in program.aggregates
        }
        self._touched = {name: Flags(state) for name, state in self._states.items()}
        self._due = {stage: Flags(self._states[stage.vertex]) for stage in program.stages}

    @property
    def nbytes(self) -> int:
        tables = [*self.outputs.values(), *self.sent.values()]
        columns = [each for state in self._states.values() for each in (state.all, state.own)]
        return sum(table.nbytes for table in tables) + sum(each.nbytes for each in columns)

    def window(self, clock_us: int, received: Sequence[Messages] = ()) -> None:
        """Takes in all that the store has settled. The clock must never go back."""
        numbered = [self._state_of(name).numbering.give(keys) for name, keys, _ in received]
        self._failures.in_window = 0
        self._admit()
        self._follow_edges(clock_us)
        for (name, _, rows), vertices in zip(received, numbered, strict=True):
            self._change(name, vertices.astype(np.int64), rows)
        for vertex in self._states:
            self._follow_vertices(vertex, clock_us)
        for step in self._program.steps:
            if isinstance(step, Stage):
                self._compute(step)
            else:
                changed = self._aggregators[step.output].changed.take()
                self._tell_readers(step.output, self._state_of(step.output).owned(changed))
        for vertex, outputs in self.outputs.items():
            if len(keys := outputs.unnamed_keys):
                table = self._store.vertices[vertex]
                outputs.name(table.names.of(table.numbering.find(keys)))
        if not self._has_started:
            give_back_freed_memory()
        self._has_started = True

    def forget(self, clock_us: int) -> None:
        """Frees what has expired. Call it right after a window, with that window's clock."""
        self._store.forget(clock_us, self._keys_with_messages)
        if any(state.numbering is not self._store.vertices[n].numbering for n, state in self._states.items()):
            for name, state in self._states.items():
                state.follow(self._store.vertices[name].numbering)
                self._features[name].listen()
            for edges in self._edges.values():
                edges.listen()
        for table in (*self.outputs.values(), *self.sent.values()):
            table.tidy()

    def _admit(self) -> None:
        for vertex, state in self._states.items():
            if len(new := state.admit()):
                self._features[vertex].admit(new)
                self._compute_again(vertex, state.owned(new))
                for edges in self._edges.values():
                    if edges.forward.source == vertex:
                        edges.admit(new)

    def _follow_edges(self, clock_us: int) -> None:
        if not self._has_started:
            for edges in self._edges.values():
                edges.skip_to(clock_us)
            for aggregator in self._aggregators.values():
                aggregator.start()
            return
        for edges in self._edges.values():
            changes = edges.advance(clock_us)
            if not len(changes.counts):
                continue
            self._touched[edges.forward.source].add(changes.sources)
            self._touched[edges.forward.target].add(changes.targets)
            for aggregator in self._aggregators.values():
                if aggregator.step.relation.edge == edges.forward.edge:
                    aggregator.change_edges(changes.along(aggregator.step.relation))

    def _follow_vertices(self, vertex: str, clock_us: int) -> None:
        """Works out who is in the graph now, and their `x`."""
        state, features, name = self._states[vertex], self._features[vertex], self._program.x[vertex]
        changed = features.advance(clock_us)
        self._touched[vertex].add(changed)
        if not len(touched := state.owned(self._touched[vertex].take())):
            return
        present = features.has_any(touched)
        for edge, edges in self._edges.items():
            for relation in relations_of(self._store.schema, edge):
                if relation.target == vertex:
                    present |= edges.has_any(relation.sides, touched)
        flipped = touched[state.all["present"][touched] != present]
        state.all["present"][touched] = present
        self._compute_again(vertex, flipped)
        for part in self._parts(np.union1d(changed, flipped) if self.sent else changed, [name]):
            self._keep(name, part, features.x(part))

    def _compute_again(self, vertex: str, vertices: np.ndarray) -> None:
        for stage, due in self._due.items():
            if stage.vertex == vertex:
                due.add(vertices)

    def _compute(self, stage: Stage) -> None:
        vertices, columns = self._due[stage].take(), self._states[stage.vertex].all
        self.computed += len(vertices)
        run, widths = (
            partial(self._run_stage, stage),
            [self._program.values[name].width for name in stage.outputs],
        )
        for part in self._parts(vertices, (*stage.inputs, *stage.outputs)):
            inputs = [
                take_rows(columns["value", name], part)
                if name in self._stored
                else self._aggregators[name].read(part)
                for name in stage.inputs
            ]
            for name, rows in zip(stage.outputs, self._failures.run(run, inputs, widths, part), strict=True):
                self._keep(name, part, rows)
        if failure := self._failures.last:
            table, (number, reason), self._failures.last = self._store.vertices[stage.vertex], failure, None
            id = table.names.of(np.array([number]))[0].decode() or table.numbering.keys[number]
            self.last_failure = f"for {stage.vertex} {id}, {reason}"

    def _keep(self, name: str, vertices: np.ndarray, rows: np.ndarray) -> None:
        """For this shard's own vertices."""
        vertex, state = self._program.values[name].vertex, self._state_of(name)
        if name in self._stored:
            self._change(name, vertices, rows)
        is_output = self._program.outputs.get(vertex) == name
        for table in filter(None, [self.sent.get(name), self.outputs[vertex] if is_output else None]):
            table.put(state.numbering.keys[vertices], rows, state.all["present"][vertices])

    def _change(self, name: str, vertices: np.ndarray, rows: np.ndarray) -> None:
        state = self._state_of(name)
        changed, old = swap_rows(state.all["value", name], vertices, rows)
        if not (self._has_started and len(changed)):  # the first window computes everything anyway
            return
        self._tell_readers(name, state.owned(changed))
        for step in self._readers[name]:
            if isinstance(step, Aggregate) and step.message == name:
                self._aggregators[step.output].change_messages(changed, old)

    def _tell_readers(self, name: str, vertices: np.ndarray) -> None:
        """Those that read a vertex's own row of this value."""
        for step in self._readers[name]:
            if isinstance(step, Stage):
                self._due[step].add(vertices)
            elif step.attention and step.attention.target_scores == name:
                self._aggregators[step.output].changed.add(vertices)

    def _keys_with_messages(self, vertex: str) -> np.ndarray:
        """Other shards' vertices that must keep their numbers, since their messages will not be sent again."""
        state = self._states.get(vertex)
        if state is None:
            return np.zeros(0, np.int64)
        count, has_message = state.all.count, np.zeros(state.all.count, bool)
        for name in self.sent:
            if self._program.values[name].vertex == vertex:
                has_message |= state.all["value", name][:count].any(axis=1)
        return state.numbering.keys[:count][has_message & (state.slots[:count] < 0)]

    def _parts(self, vertices: np.ndarray, names: Sequence[str]) -> Iterator[np.ndarray]:
        size = max(_FEWEST_ROWS, _PART_BYTES // (4 * sum(self._program.values[name].width for name in names)))
        return (vertices[start : start + size] for start in range(0, len(vertices), size))

    def _state_of(self, name: str) -> VertexState:
        return self._states[self._program.values[name].vertex]
