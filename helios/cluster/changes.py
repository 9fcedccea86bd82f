"""Every way in which the catalog changes, as functions from one version to the next."""

from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from helios import limits
from helios.cluster.model_files import StoredFile
from helios.errors import Conflict, InvalidInput
from helios.graph_file import GraphFile, ModelKeys, check_name
from helios.query.plan import plan_query
from helios.schema.evolution import evolve
from helios.wire.catalog import Catalog, Generation, ModelVersion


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
    edited = replace(catalog, schema=schema, generations=tuple(kept), shards=shards or catalog.shards)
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
    # A switch that seemed to fail is made again. By then the query may have a successor, which must stay.
    switched = {each.query for each in catalog.generations if each.id in whole_at and not each.active}
    generations = [
        replace(each, active=True, whole_at=whole_at[each.id]) if each.id in whole_at else each
        for each in catalog.generations
        if each.id in whole_at or each.query not in switched
    ]
    return replace(catalog, generations=tuple(generations))


def with_model(
    catalog: Catalog,
    name: str,
    file: StoredFile,
    keys: ModelKeys,
    from_file: bool = False,
    again: bool = False,
) -> Catalog:
    """The catalog in which this is the model's newest version. One that already is so is kept, unless `again`."""
    check_room_for_model(catalog, name, keys)
    new = ModelVersion(catalog.next_generation, name, *file, *keys, from_file)
    same = None if again else same_version(catalog, name, new.digest, keys)
    others = [old for old in catalog.model_versions if old.name == name and old is not same]
    edited = without_model_versions(catalog, [old.id for old in others if not old.active])
    if not same:
        return replace(edited, model_versions=(*edited.model_versions, new), next_generation=new.id + 1)
    return _changing_models(edited, [same.id], from_file=True) if from_file else edited


def same_version(catalog: Catalog, name: str, digest: str, keys: ModelKeys) -> ModelVersion | None:
    """The newest version of a model that has this file and these keys."""
    wanted = name, digest, dict(keys.queries), keys.window_us, keys.publish
    for each in reversed(catalog.model_versions):
        if (each.name, each.digest, dict(each.queries), each.window_us, each.publish) == wanted:
            return each
    return None


def check_room_for_model(catalog: Catalog, name: str, keys: ModelKeys) -> None:
    """What can be refused without a look at the file."""
    check_name(name, "model")
    _refuse_url(catalog, name, "replaced")
    for _, query in keys.queries:
        catalog.installed(query)
    if not keys.queries:
        _refuse_retention(catalog, name)
    if name not in catalog.newest_models and len(catalog.newest_models) >= limits.MAX_MODELS:
        raise Conflict(f"a graph can have up to {limits.MAX_MODELS} installed models; remove one first")


def _refuse_url(catalog: Catalog, name: str, change: str) -> None:
    """Only the graph file can set a url, so nothing else could bring the model back."""
    if catalog.has_url(name):
        raise Conflict(
            f"the model {name!r} cannot be {change} on the running graph: the graph file gives it a url, "
            "so an outside server runs it. Change it on that server, or edit the graph file and restart"
        )


def without_model(catalog: Catalog, name: str) -> Catalog:
    _refuse_url(catalog, name, "removed")
    if name not in catalog.model_names:
        catalog.model(name)
    edited = without_model_versions(catalog, [old.id for old in catalog.model_versions if old.name == name])
    return replace(edited, models={each: queries for each, queries in catalog.models.items() if each != name})


def activating_models(catalog: Catalog, ids: Iterable[int]) -> Catalog:
    """Switches models to the versions with these IDs, and retires what they replace."""
    chosen = set(ids) - {version.id for version in catalog.model_versions if version.active}
    switched = {version.name for version in catalog.model_versions if version.id in chosen}
    retired = [old.id for old in catalog.model_versions if old.name in switched and old.id not in chosen]
    edited = _changing_models(without_model_versions(catalog, retired), chosen, active=True)
    return replace(
        edited, models={name: each for name, each in catalog.models.items() if name not in switched}
    )


def without_model_versions(catalog: Catalog, ids: Iterable[int]) -> Catalog:
    gone = set(ids)
    return replace(catalog, model_versions=tuple(old for old in catalog.model_versions if old.id not in gone))


def with_file_moved(catalog: Catalog, file: StoredFile) -> Catalog:
    """Points versions at a later copy of their file."""
    digest, _, offsets = file
    moved = [old.id for old in catalog.model_versions if old.digest == digest and old.offsets < offsets]
    return _changing_models(catalog, moved, offsets=offsets)


def with_file_models(
    catalog: Catalog, file: GraphFile, marks: Mapping[str, str], store: Callable[[str], StoredFile]
) -> Catalog:
    """A model follows the graph file when its mark has changed. Otherwise what was done to it live stands."""
    dropped = [old.id for old in catalog.model_versions if old.from_file and old.name not in file.models]
    kept = {name: queries for name, queries in catalog.models.items() if name in file.models}
    edited = replace(without_model_versions(catalog, dropped), models=kept, file_models=dict(marks))
    for name, entry in file.models.items():
        if catalog.file_models.get(name) == marks[name]:
            continue
        if entry.queries:
            edited = replace(edited, models=edited.models | {name: tuple(entry.queries.values())})
            edited = without_model_versions(edited, [v.id for v in edited.model_versions if v.name == name])
        else:
            check_room_for_model(edited, name, entry.keys)
            edited = with_model(edited, name, store(name), entry.keys, from_file=True)
    return edited


def check_models_survive(old: Catalog, new: Catalog) -> None:
    """Refuses a graph file that would break an installed model. `evolve` keeps the types that one reads."""
    for version in new.model_versions:
        if not version.queries:
            _refuse_retention(new, version.name)
        for _, query in version.queries:
            was, now = old.newest.get(query), new.newest.get(query)
            if was and not (now and now.plan.samples_like(was.plan)):
                raise Conflict(
                    f"the query {query!r} cannot be {'changed' if now else 'removed'}: the installed model "
                    f"{version.name!r} was trained on it. Undo the edit, "
                    f"and first run `helios model remove {version.name}`"
                )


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
    for model in catalog.model_names:
        if name in catalog.queries_of(model):
            raise Conflict(f"the query {name!r} cannot be {change}: the model {model!r} was trained on it")


def _changing_models(catalog: Catalog, ids: Iterable[int], **fields: object) -> Catalog:
    chosen = set(ids)
    versions = [replace(each, **fields) if each.id in chosen else each for each in catalog.model_versions]
    return replace(catalog, model_versions=tuple(versions))


def _refuse_retention(catalog: Catalog, model: str) -> None:
    if catalog.schema.history_retention_us is not None:
        raise Conflict(
            f"the model {model!r} cannot be used with `history_retention`: a model of the whole graph needs every "
            "edge, and a graph worker that loses its disk reads them again from the start of history. "
            "Remove the retention from the graph file, or do without the model"
        )
