"""The bodies of the routes under /internal, which only Helios's own processes and clients use."""

from collections.abc import Container, Mapping
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from helios.cluster.changes import without_generations
from helios.errors import Conflict
from helios.schema.model import EdgeType, VertexType
from helios.wire.catalog import Catalog, Generation
from helios.wire.envelope import encode

Kind = TypeVar("Kind", VertexType, EdgeType)

GRAPH_HEADER = "x-helios-graph"
"""Names the graph that a request is for, so that a worker of another at a reused address refuses it."""

CUT_ROWS_HEADER = "x-helios-cut-rows"
"""Says that the caller can put together rows that are cut to a hop's fan-out. Any other gets whole rows."""

PASSED_HEADER = "x-helios-passed"
"""Says that another worker has passed this request on, so it must not be passed on again."""

GENERATION_FIELD = b"x-helios-generation"
"""Names the generation that a serving worker has for a query, since a graph worker may hear of a switch later."""

_GRAPH_FIELD = GRAPH_HEADER.encode()


class Reach(Struct):
    graph_id: str
    catalog_version: int
    ends: dict[int, list[int]]


class Reached(Struct):
    shard: int
    answering: bool
    """If not, it will get this far before it starts to."""
    reached: bool


class GraphReach(Struct):
    graph_id: str
    history: list[int]
    """An offset for each partition."""
    clock_us: int | None = None
    """The wall time by which what has expired must be gone from every embedding."""


class Replica(Struct, frozen=True):
    shard: int
    url: str


class Topology(Struct):
    catalog: Catalog
    replicas: list[Replica]
    """Those that are ready."""


def encode_topology(catalog: Catalog, replicas: list[Replica], known: Container[str]) -> bytes:
    """A client names what it knows. An earlier one is not told of the rest, so it goes on writing and sampling."""
    catalog = replace(catalog, sources={})  # no client needs them
    if "filters" not in known:
        # It would send a number for a category, which would be taken for a hash.
        schema = catalog.schema
        schema = replace(
            schema, vertices=_without_categories(schema.vertices), edges=_without_categories(schema.edges)
        )
        catalog = replace(catalog, schema=schema, generations=tuple(map(_unfiltered, catalog.generations)))
    if "models" not in known:
        models = {name: tuple(sorted(catalog.queries_of(name))) for name in catalog.model_names}
        catalog = replace(catalog, models=models, model_versions=())
    if "traversals" not in known:
        catalog = without_generations(catalog, [generation.id for generation in catalog.traversals])
    return encode(Topology(catalog, replicas), catalog.format_version)


def _without_categories(kinds: dict[str, Kind]) -> dict[str, Kind]:
    return {
        name: replace(kind, features={key: f for key, f in kind.features.items() if not f.is_category})
        for name, kind in kinds.items()
    }


def _unfiltered(generation: Generation) -> Generation:
    reservoirs = tuple(replace(spec, conditions=(), window_us=None) for spec in generation.plan.reservoirs)
    return replace(generation, plan=replace(generation.plan, reservoirs=reservoirs))


class SuggestedSeed(Struct):
    seed: str | None
    """An int ID is text too, since JavaScript would round it."""


class HistoryPage(Struct):
    values: list[bytes]
    position: int
    end: int


class Misdirected(Conflict):
    status = 421


def is_for_graph(fields: Mapping[bytes, bytes], graph_id: bytes) -> bool:
    return fields.get(_GRAPH_FIELD, graph_id) == graph_id


def check_graph(fields: Mapping[bytes, bytes], graph_id: bytes) -> None:
    if not is_for_graph(fields, graph_id):
        raise Misdirected("this worker serves another graph than the one that the request is for")
