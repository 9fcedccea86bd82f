"""What an exported model records about the samples that it was trained on."""

from collections.abc import Mapping
from typing import TypeVar

import msgspec
from msgspec import Struct

from helios.errors import Conflict, CorruptData, InvalidInput, NewerFormat
from helios.models.categories import Category
from helios.models.id_ranges import IdRange
from helios.models.program import PROGRAM_FORMAT
from helios.query.model import Hop, PageRank, Plan, Way
from helios.schema.durations import duration_text
from helios.schema.model import EdgeType, Schema, VertexType

METADATA_KEY = "helios"
SAMPLES_FORMAT = 4
"""Of the models of samples that this release exports. Formats 1 and 2 are earlier ones."""

T = TypeVar("T")


class Role(Struct, omit_defaults=True):
    name: str | None
    fingerprint: list[str]
    score_names: dict[str, str] = {}
    """For a `ppr` query, what each vertex type's scores were called in training. New in format 2."""


class Column(Struct):
    """An input or output with one row a seed."""

    dtype: str
    shape: tuple[int, ...]


class Manifest(Struct):
    format: int
    roles: list[Role]
    features: dict[str, list[str]]
    """What `x` and `edge_attr` are made of."""
    feature_types: dict[str, dict[str, str]]
    """The declared type of each of those."""
    inputs: dict[str, Column]
    outputs: dict[str, Column]
    categories: list[Category] = []
    """Those that it reads. New in format 4, as is `id_ranges`."""
    id_ranges: list[IdRange] = []

    @property
    def repeats_edges(self) -> bool:
        """Whether it was trained on data that had an edge once for each hop that sampled it."""
        return self.format < SAMPLES_FORMAT

    def check_fit(self, queries: Mapping[str | None, str], schema: Schema, plans: Mapping[str, Plan]) -> None:
        if {role.name for role in self.roles} != set(queries):
            exported = _roles_text([role.name for role in self.roles])
            raise Conflict(f"it was exported for {exported}, and is given {_roles_text(list(queries))}")
        for role in self.roles:
            query = queries[role.name]
            if query not in plans:
                raise Conflict(f"its query {query!r} is not installed")
            check_gives_samples(query, plans[query])
            _check_fingerprint(query, role.fingerprint, fingerprint(plans[query], schema))
        for name, recorded in self.feature_types.items():
            declared = kind_named(schema, name).features
            for feature, type_text in recorded.items():
                if feature not in declared or declared[feature].type_text != type_text:
                    found = f"declares {declared[feature].type_text}" if feature in declared else "lacks it"
                    raise Conflict(f"it takes {name}.{feature} as {type_text}, and the graph file {found}")


class _Head(Struct):
    format: int


def check_gives_samples(query: str, plan: Plan) -> None:
    if plan.is_walk:
        raise InvalidInput(
            f"the query {query!r} gives walks, and loaders and models take samples; "
            "name a query with sample(...) or ppr(...), or get the walks from graph.walks or client.walks"
        )


def is_whole_graph(text: str) -> bool:
    """Which kind of model has this metadata. A newer format is refused."""
    head = _decoded(text, _Head)
    if head.format > SAMPLES_FORMAT:
        raise NewerFormat("the file", head.format, SAMPLES_FORMAT)
    return head.format == PROGRAM_FORMAT


def read_manifest(text: str) -> Manifest:
    if is_whole_graph(text):
        raise InvalidInput(
            "it was written by export_embedding and runs on the whole graph, so it takes no query"
        )
    return _decoded(text, Manifest)


def _decoded(text: str, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise CorruptData(f"its {METADATA_KEY!r} metadata is damaged ({error}); export it again") from None


def kind_named(schema: Schema, name: str) -> VertexType | EdgeType:
    return schema.vertices.get(name) or schema.edge(name)


def fingerprint(plan: Plan, schema: Schema) -> list[str]:
    """One line a hop, the same for every spelling of a query. It is text so that a mismatch can be shown.

    Files keep these lines, so the line of a given hop may never change.
    """
    if plan.traversal and isinstance(rank := plan.traversal.method, PageRank):
        method = f"ppr({rank.k}, alpha={rank.alpha}, epsilon={rank.epsilon}) by {plan.traversal.bias}"
        return [
            f"{_step_text(way, schema)}, in {method}, for {plan.seed_type} seeds"
            for way in plan.traversal.ways
        ]
    lines = []
    for hop in plan.hops:
        spec = plan.reservoirs[hop.table]
        half_life = f" {duration_text(spec.half_life_us)}" if spec.half_life_us else ""
        lines.append(
            f"{_step_text(hop, schema)}{spec.filter_steps}, {hop.fanout} by {spec.strategy}"
            f"{half_life}, from {'the seeds' if hop.parent is None else f'hop {hop.parent}'}"
        )
    return lines


def _step_text(step: Hop | Way, schema: Schema) -> str:
    arrow = {"out": "-{}->", "in": "<-{}-"}[step.direction] if schema.edges[step.edge].directed else "-{}-"
    return f"{step.center_type} {arrow.format(step.edge)} {step.neighbor_type}"


def _check_fingerprint(query: str, recorded: list[str], installed: list[str]) -> None:
    way_out = "Restore the query, or train and export the model again"
    for number, (old, new) in enumerate(zip(recorded, installed, strict=False)):
        if old != new:
            raise Conflict(
                f"it was trained with [{old}] as hop {number}, where {query!r} has [{new}]. {way_out}"
            )
    if len(recorded) != len(installed):
        raise Conflict(
            f"it was trained with {len(recorded)} hops, and {query!r} has {len(installed)}. {way_out}"
        )


def _roles_text(roles: list[str | None]) -> str:
    return "single seeds" if roles == [None] else f"the roles {', '.join(sorted(map(str, roles)))}"
