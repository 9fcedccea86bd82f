"""The catalog: a graph's schema and its installed queries. Each version is one record on the log."""

from msgspec import Struct

from helios.errors import InvalidInput, NotFound, Unavailable, shown, suggest
from helios.query.model import Plan
from helios.schema.model import BOTH, SOURCE, Schema
from helios.schema.sources import Source
from helios.wire.envelope import FILTERS_VERSION, MODELS_VERSION, SOURCES_VERSION, TRAVERSALS_VERSION

URL_MARK = "url:"
"""Starts the digest in `file_models` of a model with a url. The url, which may hold a password, stays out."""


class Generation(Struct, frozen=True):
    """One query, subscribed for one number of shards. It is built beside the one it replaces."""

    id: int
    """Never used again, so that a late want or row for a retired generation is known for what it is."""
    query: str
    text: str
    plan: Plan
    shards: int
    from_file: bool
    active: bool = False
    whole_at: tuple[int, ...] = ()
    """Once active: for each shard, the offset of its `samples` before which a cache lacks some rows."""

    def whole_offset(self, shard: int) -> int:
        """0 for a shard that this generation does not have."""
        return self.whole_at[shard] if shard < len(self.whole_at) else 0

    def check_gives(self, walks: bool) -> None:
        """Refuses a request for walks from a query that gives samples, and the reverse."""
        if self.plan.is_walk != walks:
            gives, not_given, call = (
                ("samples", "walks", "sample") if walks else ("walks", "samples", "walks")
            )
            raise InvalidInput(
                f"the query {self.query!r} gives {gives}, not {not_given}; "
                f"use Client.{call}, or /v1/queries/{self.query}/{call}"
            )


class ModelVersion(Struct, frozen=True):
    """One file of one model. Like a generation, it is built beside the one it replaces."""

    id: int
    """From the same sequence as the IDs of generations, so a graph worker lists what it holds of both together."""
    name: str
    digest: str
    size: int
    offsets: tuple[int, int]
    """The part of the topic `models` that has the file."""
    queries: tuple[tuple[str | None, str], ...] = ()
    """Each role with its query. A model of the whole graph has none."""
    window_us: int = 20_000
    publish: bool = False
    from_file: bool = False
    active: bool = False

    def check_runs_on(self, whole_graph: bool) -> None:
        """Refuses a request for embeddings from a model of samples, and the reverse."""
        if bool(self.queries) == whole_graph:
            raise wrong_kind(self.name, whole_graph)


def wrong_kind(model: str, wanted_whole_graph: bool) -> InvalidInput:
    runs_on, not_on, call = (
        ("samples", "the whole graph", "predict")
        if wanted_whole_graph
        else ("the whole graph", "samples", "embeddings")
    )
    return InvalidInput(
        f"the model {model!r} runs on {runs_on}, not on {not_on}; use Client.{call}, or /v1/models/{model}/{call}"
    )


class Catalog(Struct, frozen=True, tag="catalog"):
    graph_id: str
    version: int
    schema: Schema
    shards: int
    """What new generations are built for."""
    generations: tuple[Generation, ...] = ()
    next_generation: int = 1
    models: dict[str, tuple[str, ...]] = {}
    """The models that serving workers read from the graph file's paths, with the queries that each depends on."""
    model_versions: tuple[ModelVersion, ...] = ()
    file_models: dict[str, str] = {}
    """A digest of what the graph file last said of each model. Until that changes, a live change stands."""
    sources: dict[str, Source] = {}

    @property
    def newest(self) -> dict[str, Generation]:
        """What each query is, or is about to become."""
        return {generation.query: generation for generation in self.generations}

    @property
    def active(self) -> dict[str, Generation]:
        return {generation.query: generation for generation in self.generations if generation.active}

    @property
    def traversals(self) -> list[Generation]:
        """The generations that graph workers answer, or are about to."""
        return [generation for generation in self.generations if generation.plan.traversal]

    @property
    def embeddings(self) -> list[ModelVersion]:
        """The models of the whole graph that graph workers keep fresh, or are about to."""
        return [version for version in self.model_versions if not version.queries]

    @property
    def published(self) -> list[ModelVersion]:
        """Those that have a topic, if the log is Kafka."""
        return [version for version in self.embeddings if version.active and version.publish]

    @property
    def newest_models(self) -> dict[str, ModelVersion]:
        """What each model in the log is, or is about to become."""
        return {version.name: version for version in self.model_versions}

    @property
    def model_names(self) -> list[str]:
        return list({**self.models, **self.newest_models})

    @property
    def active_models(self) -> dict[str, ModelVersion]:
        return {version.name: version for version in self.model_versions if version.active}

    @property
    def is_building(self) -> bool:
        return not (all(g.active for g in self.generations) and all(v.active for v in self.model_versions))

    @property
    def format_version(self) -> int:
        """The least that a message which holds it must have."""
        if self.sources:
            return SOURCES_VERSION
        if self.schema.has_categories or any(each.plan.is_filtered for each in self.generations):
            return FILTERS_VERSION
        return MODELS_VERSION if self.model_versions else TRAVERSALS_VERSION if self.traversals else 1

    @property
    def samples_expire(self) -> bool:
        """Whether the samplers' clock must be moved on."""
        specs = (spec for generation in self.generations for spec in generation.plan.reservoirs)
        return self.schema.expires or any(spec.window_us for spec in specs)

    @property
    def active_shards(self) -> int:
        """How many shards must have a worker for every query to answer."""
        return max((generation.shards for generation in self.generations if generation.active), default=0)

    @property
    def layouts(self) -> set[int]:
        """The numbers of shards in use. There are two while the number changes."""
        return {generation.shards for generation in self.generations}

    def query(self, name: str) -> Generation:
        """The generation that answers a query."""
        for generation in self.generations:
            if generation.active and generation.query == name:
                return generation
        self.installed(name)
        raise Unavailable(f"the query {name!r} is still being built from the graph's history")

    def installed(self, name: str) -> Generation:
        if name not in self.newest:
            raise NotFound(f"no query is named {shown(name)}; {suggest(str(name), self.newest)}")
        return self.newest[name]

    def model(self, name: str) -> ModelVersion:
        """The version that answers for a model. One that serving workers read from the graph file has none."""
        for version in self.model_versions:
            if version.active and version.name == name:
                return version
        if name in self.newest_models:
            raise Unavailable(f"the model {name!r} is still being built")
        if name in self.models:
            raise wrong_kind(name, wanted_whole_graph=True)
        raise NotFound(f"no model is named {shown(name)}; {suggest(str(name), self.model_names)}")

    def queries_of(self, model: str) -> set[str]:
        """Those that a model depends on, or is about to."""
        versions = [version for version in self.model_versions if version.name == model]
        return {*self.models.get(model, ()), *(query for each in versions for _, query in each.queries)}

    def overrides_file(self, model: str) -> bool:
        """Whether a model that a serving worker finds in its graph file has been replaced or removed."""
        return model in self.active_models or (model in self.file_models and model not in self.models)

    def has_url(self, model: str) -> bool:
        """Whether the graph file gives it to an outside server."""
        return self.file_models.get(model, "").startswith(URL_MARK)

    def generation(self, id: int) -> Generation | None:
        return next((generation for generation in self.generations if generation.id == id), None)

    def is_retired(self, id: int) -> bool:
        return id < self.next_generation and self.generation(id) is None

    def needed_sides(self, edge: str) -> int:
        """The ends by which samplers must hold a type's edges."""
        kind = self.schema.edges[edge]
        sides = kind.sides or (0 if kind.directed else BOTH)
        for generation in self.generations:
            for spec in generation.plan.reservoirs:
                sides |= spec.sides if spec.edge == edge else 0
        return sides

    def placement(self, edge: str) -> int:
        """Edges that nothing needs yet are still kept, for later queries."""
        return self.needed_sides(edge) or SOURCE
