"""Opens the models of a graph file."""

from helios.graph_file import GraphFile
from helios.models.model import Model
from helios.query.model import Plan
from helios.query.plan import plan_query


def load_models(file: GraphFile) -> tuple[dict[str, Model], dict[str, Plan]]:
    """The models, and the plans of the queries that they were checked against."""
    plans = {name: plan_query(text, file.schema) for name, text in file.queries.items()}
    return {name: Model(name, entry, file.schema, plans) for name, entry in file.models.items()}, plans
