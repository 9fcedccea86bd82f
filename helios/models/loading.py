"""Opens models of either kind, and checks them against a graph."""

from collections.abc import Mapping
from dataclasses import replace

from helios.cluster.file_models import read_model
from helios.errors import InvalidInput
from helios.graph_file import GraphFile, ModelKeys
from helios.models.manifest import METADATA_KEY, is_whole_graph
from helios.models.model import NO_SUCH_FILE, Model, Upload, naming_model
from helios.models.sessions import open_session
from helios.models.whole_graph import WholeGraphModel
from helios.query.model import Plan
from helios.query.plan import plan_query
from helios.schema.model import Schema
from helios.wire.catalog import Catalog


def load_models(file: GraphFile) -> tuple[dict[str, Model], dict[str, Plan]]:
    """A graph file's models of samples, and the plans of the queries that they were checked against."""
    plans = {name: plan_query(text, file.schema) for name, text in file.queries.items()}
    entries = {name: entry for name, entry in file.models.items() if entry.queries}
    return {name: Model(name, entry, file.schema, plans) for name, entry in entries.items()}, plans


def with_checked_embeddings(file: GraphFile) -> GraphFile:
    """Each model of the whole graph gets its `content`, so that what was checked is what reaches the log."""
    models = dict(file.models)
    for name, entry in file.models.items():
        if not entry.queries:
            with naming_model(name, entry.path):
                if not entry.path.is_file():
                    raise InvalidInput(NO_SUCH_FILE)
                models[name] = replace(entry, content=(content := read_model(entry.path)))
                check_whole_graph(content, file.schema)
    return replace(file, models=models)


def plans_of(catalog: Catalog) -> dict[str, Plan]:
    return {name: generation.plan for name, generation in catalog.newest.items()}


def check_upload(name: str, content: bytes, keys: ModelKeys, catalog: Catalog) -> None:
    if keys.queries:
        open_upload(name, Upload(content, dict(keys.queries)), catalog.schema, plans_of(catalog))
    else:
        with naming_model(name, None):
            check_whole_graph(content, catalog.schema)


def open_upload(name: str, upload: Upload, schema: Schema, plans: Mapping[str, Plan]) -> Model:
    model = Model(name, upload, schema, plans)
    with naming_model(name, None):
        model.try_out(schema, plans)
    return model


def check_whole_graph(content: bytes, schema: Schema) -> None:
    metadata = open_session(content).get_modelmeta().custom_metadata_map
    if METADATA_KEY not in metadata:
        raise InvalidInput("it was not written by helios.pyg.export_embedding or export_onnx")
    if not is_whole_graph(metadata[METADATA_KEY]):
        raise InvalidInput(
            "it was written by export_onnx and runs on samples, "
            "so it needs either query, or queries with one for each role"
        )
    WholeGraphModel(content).program.check_fit(schema)
