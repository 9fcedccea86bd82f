"""Every way in which the catalog changes, as functions from one version to the next."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from helios import limits
from helios.errors import Conflict, InvalidInput
from helios.graph_file import GraphFile, check_name
from helios.query.plan import plan_query
from helios.schema.evolution import evolve
from helios.wire.catalog import Catalog, Generation


def with_graph_file(catalog: Catalog, file: GraphFile, shards: int | None, replace_queries: bool) -> Catalog:
    """Queries installed by route stay. Those that came from the file follow it."""
    schema = evolve(catalog.schema, file.schema)
    for name, old in catalog.newest.items():
        if name in file.queries and not replace_queries:  # noqa: SIM102
            if not plan_query(file.queries[name], schema).samples_like(old.plan):
                raise Conflict(
                    f"the graph file gives the query {name!r} another text than the installed one, {old.text}; "
                    "start with --replace-queries to replace it"
                )
    kept = [
        replace(generation, from_file=generation.query in file.queries)
        for generation in catalog.generations
        if generation.query in file.queries or not generation.from_file
    ]
    models = {name: tuple(model.queries.values()) for name, model in file.models.items()}
    edited = replace(
        catalog, schema=schema, generations=tuple(kept), models=models, shards=shards or catalog.shards
    )
    for name, text in ({name: old.text for name, old in edited.newest.items()} | file.queries).items():
        try:
            edited = _building(edited, name, text, from_file=name in file.queries)
        except InvalidInput as error:
            raise Conflict(f"the query {name!r} does not fit the graph file: {error}") from None
    return edited


def with_query(catalog: Catalog, name: str, text: str) -> Catalog:
    check_name(name, "query")
    old = catalog.newest.get(name)
    if old and not plan_query(text, catalog.schema).samples_like(old.plan):
        _refuse_if_a_model_needs(catalog, name, "changed")
    return _building(catalog, name, text, from_file=bool(old and old.from_file))


def without_query(catalog: Catalog, name: str) -> Catalog:
    catalog.installed(name)
    _refuse_if_a_model_needs(catalog, name, "removed")
    return without_generations(catalog, [old.id for old in catalog.generations if old.query == name])


def with_shards(catalog: Catalog, shards: int) -> Catalog:
    if not 1 <= shards <= limits.MAX_SHARDS:
        raise InvalidInput(f"the number of shards must be between 1 and {limits.MAX_SHARDS}")
    edited = replace(catalog, shards=shards)
    for old in catalog.newest.values():
        edited = _building(edited, old.query, old.text, old.from_file)
    return edited


def rebuilding(catalog: Catalog, lost_below: int) -> Catalog:
    """Starts again the generations whose subscriptions a partition has lost."""
    edited = catalog
    for old in catalog.newest.values():
        if old.id < lost_below:
            edited = _building(edited, old.query, old.text, old.from_file, again=True)
    return edited


def activating(catalog: Catalog, whole_at: Mapping[int, tuple[int, ...]]) -> Catalog:
    """Switches queries to the generations with these IDs, and retires the ones that they replace."""
    switched = {generation.query for generation in catalog.generations if generation.id in whole_at}
    generations = [
        replace(each, active=True, whole_at=whole_at[each.id]) if each.id in whole_at else each
        for each in catalog.generations
        if each.id in whole_at or each.query not in switched
    ]
    return replace(catalog, generations=tuple(generations))


def without_generations(catalog: Catalog, ids: Iterable[int]) -> Catalog:
    gone = set(ids)
    return replace(catalog, generations=tuple(old for old in catalog.generations if old.id not in gone))


def _building(catalog: Catalog, name: str, text: str, from_file: bool, again: bool = False) -> Catalog:
    """The catalog in which this is the query's newest generation. One that already is so is kept."""
    plan = plan_query(text, catalog.schema)
    if plan.traversal and catalog.schema.history_retention_us is not None:
        raise Conflict(
            f"the query {name!r} cannot be used with `history_retention`: walks and PageRank need every edge, "
            "and a graph worker that loses its disk reads them again from the start of history. "
            "Remove the retention from the graph file, or do without the query"
        )
    if name not in catalog.newest and len(catalog.newest) >= limits.MAX_QUERIES:
        raise Conflict(f"a graph can have up to {limits.MAX_QUERIES} queries")
    same = (
        []
        if again
        else [
            old
            for old in catalog.generations
            if (old.query, old.plan, old.shards) == (name, plan, catalog.shards)
        ]
    )
    if same and same[-1] is catalog.newest[name]:
        return catalog
    edited = without_generations(
        catalog, [old.id for old in catalog.generations if old.query == name and not old.active]
    )
    if same:
        return edited
    new = Generation(catalog.next_generation, name, text.strip(), plan, catalog.shards, from_file)
    return replace(edited, generations=(*edited.generations, new), next_generation=new.id + 1)


def _refuse_if_a_model_needs(catalog: Catalog, name: str, change: str) -> None:
    for model, queries in catalog.models.items():
        if name in queries:
            raise Conflict(f"the query {name!r} cannot be {change}: the model {model!r} was trained on it")
