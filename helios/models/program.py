"""A model of the whole graph, cut at its aggregations: what `export_embedding` writes and graph workers run.

Every value is a float32 matrix with one row for each vertex of one type. It is a type's `x`, the output of an
aggregate, or an output of a stage.
"""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from helios.errors import Conflict, CorruptData, shown
from helios.schema.model import BOTH, DESTINATION, SOURCE, Feature, Schema

PROGRAM_FORMAT = 3
"""The format of exported models that first had these. An earlier release refuses it by that."""


class Relation(Struct, frozen=True):
    """Messages flow from `source` to `target`, which are vertex types."""

    source: str
    edge: str
    target: str
    sides: int
    """The end of an edge at which the target stands: DESTINATION, SOURCE for `rev_`, or BOTH."""

    @property
    def source_sides(self) -> int:
        return BOTH ^ self.sides or BOTH


class Value(Struct, frozen=True):
    vertex: str
    width: int


class Attention(Struct, frozen=True):
    """A message is each head's channels in turn, and then each head's score. The output has only the channels."""

    heads: int
    target_scores: str
    """A value of the target type, with one score a head."""
    negative_slope: float
    adds_loop: bool
    """Whether each vertex also attends to itself, once."""


class Aggregate(Struct, frozen=True, tag="aggregate"):
    """Combines the messages along each vertex's incoming edges. With no edge, the output is zeros."""

    output: str
    relation: Relation
    kind: Literal["sum", "mean", "max", "attention", "last_loop"]
    """`last_loop` is the message along the vertex's newest self-loop, which is the one that `GCNConv` keeps."""
    message: str
    """A value of the source type."""
    weighted: bool = False
    """Whether each message is multiplied by its edge's weight. A mean still divides by the number of edges."""
    skips_loops: bool = False
    attention: Attention | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.message, self.attention.target_scores) if self.attention else (self.message,)

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.output,)


class Stage(Struct, frozen=True, tag="stage"):
    """An ONNX model in which each row depends only on the same row of its inputs. Names are those of values."""

    vertex: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


class Program(Struct, frozen=True, omit_defaults=True):
    format: int
    relations: list[Relation]
    """Their edges, and their types' features, say which vertices are in the graph."""
    features: dict[str, dict[str, str]]
    """For each vertex type, the features that make up `x`, in order, with their declared types.

    With none, `x` is a column of ones.
    """
    values: dict[str, Value]
    x: dict[str, str]
    """The name of each vertex type's `x`."""
    steps: list[Aggregate | Stage]
    """Each comes after those that make its inputs. Only stages read the output of an aggregate."""
    outputs: dict[str, str]
    """For each vertex type that has outputs, the value that holds them, which is a stage's."""
    listed: dict[str, dict[str, tuple[str, ...]]] = {}
    """The values that each category of `features` listed at export.

    It needs no newer format: an earlier release finds that the feature's type does not fit, and refuses the file.
    """

    @property
    def stages(self) -> list[Stage]:
        return [step for step in self.steps if isinstance(step, Stage)]

    @property
    def aggregates(self) -> list[Aggregate]:
        return [step for step in self.steps if isinstance(step, Aggregate)]

    @property
    def output_widths(self) -> dict[str, int]:
        return {vertex: self.values[name].width for vertex, name in self.outputs.items()}

    def features_in(self, schema: Schema, vertex: str) -> list[Feature]:
        """Those of `x`, with their lists as at export, so that a value which was added later is 0 to the model."""
        declared, listed = schema.vertices[vertex].features, self.listed.get(vertex, {})
        return [replace(declared[name], values=listed.get(name, ())) for name in self.features[vertex]]

    def check(self) -> None:
        """Kernels trust the widths, so a file is held to all of this before it runs."""
        try:
            fault = next(self._faults(), None)
        except KeyError as error:
            fault = f"{error} is used and never declared"
        if fault:
            raise CorruptData(f"its program is damaged: {fault}; export it again")

    def check_fit(self, schema: Schema) -> None:
        for relation in self.relations:
            if relation not in relations_of(schema, relation.edge):
                raise Conflict(
                    f"it passes messages from {relation.source} to {relation.target} along {relation.edge} edges, "
                    "which the graph file does not declare in that way"
                )
        for vertex, recorded in self.features.items():
            declared = schema.vertices[vertex].features
            for name, type_text in recorded.items():
                if name not in declared or declared[name].type_text != type_text:
                    found = f"declares {declared[name].type_text}" if name in declared else "lacks it"
                    raise Conflict(f"it takes {vertex}.{name} as {type_text}, and the graph file {found}")
                _check_list(vertex, declared[name], self.listed.get(vertex, {}).get(name, ()))
            width = sum(declared[name].size for name in recorded) if recorded else 1
            if width != self.values[self.x[vertex]].width:
                raise CorruptData(
                    f"its program is damaged: the x of {vertex} is not {width} wide; export it again"
                )

    def _faults(self) -> Iterator[str]:
        types = {name for relation in self.relations for name in (relation.source, relation.target)}
        if not (self.outputs and types == self.features.keys() == self.x.keys()):
            yield "its vertex types are not those of its relations"
        if any(value.width < 1 or value.vertex not in types for value in self.values.values()):
            yield "a value has no width, or no vertex type"
        made, aggregated = set(self.x.values()), {each.output for each in self.aggregates}
        for step in self.steps:
            if not (step.inputs and step.outputs and made >= set(step.inputs)):
                yield f"{step.outputs} are made before their inputs"
            if not made.isdisjoint(step.outputs) or len(set(step.outputs)) < len(step.outputs):
                yield f"{step.outputs} are made twice"
            made.update(step.outputs)
            if isinstance(step, Stage):
                if any(self.values[name].vertex != step.vertex for name in (*step.inputs, *step.outputs)):
                    yield f"{step.outputs} mix vertex types"
            elif not (aggregated.isdisjoint(step.inputs) and self._is_sound(step)):
                yield f"the aggregate {step.output} does not fit its relation and message"
        for vertex, name in [*self.x.items(), *self.outputs.items()]:
            if self.values[name].vertex != vertex:
                yield f"{name} is not of the type {vertex}"
        if not set(self.outputs.values()) <= made - aggregated - set(self.x.values()):
            yield "an output is not made by a stage"

    def _is_sound(self, step: Aggregate) -> bool:
        relation, attention, message = step.relation, step.attention, self.values[step.message]
        width = message.width - (attention.heads if attention else 0)
        needs_one_type = step.skips_loops or step.kind == "last_loop" or (attention and attention.adds_loop)
        return (
            relation in self.relations
            and (message.vertex, self.values[step.output]) == (relation.source, Value(relation.target, width))
            and (relation.source == relation.target or not needs_one_type)
            and (step.kind == "attention") == (attention is not None)
            and (
                attention is None
                or (
                    self.values[attention.target_scores] == Value(relation.target, attention.heads)
                    and not (width % attention.heads or step.weighted)
                )
            )
        )


def _check_list(vertex: str, declared: Feature, exported: tuple[str, ...]) -> None:
    if declared.values and not exported:
        raise CorruptData(f"it does not say which values {vertex}.{declared.name} had; export it again")
    for place, text in enumerate(exported):
        if declared.values[place : place + 1] != (text,):
            found = shown(declared.values[place]) if place < len(declared.values) else "none"
            raise Conflict(
                f"it takes {shown(text)} as value {place + 1} of {vertex}.{declared.name}, and the graph file "
                f"lists {found} there"
            )


def relations_of(schema: Schema, edge: str) -> list[Relation]:
    """Along an edge type, and then against it. An undirected type within one vertex type has one for both."""
    if (kind := schema.edges.get(edge)) is None:
        return []
    if not kind.directed and kind.source == kind.destination:
        return [Relation(kind.source, edge, kind.source, BOTH)]
    return [
        Relation(kind.source, edge, kind.destination, DESTINATION),
        Relation(kind.destination, edge, kind.source, SOURCE),
    ]
