"""Which version of a model answers a request. A serving worker may hear of a switch before this one, or after."""

from collections.abc import Callable

from graph_worker.embeddings.runner import Runner
from helios.errors import Unavailable
from helios.web.embedding_requests import whole_graph_model
from helios.web.gate import Fields
from helios.web.internal import GENERATION_FIELD
from helios.wire.catalog import Catalog


def version_named_in(fields: Fields) -> int:
    """0, which no version has, if the request names none."""
    named = fields.get(GENERATION_FIELD, b"")
    return int(named) if named.isdigit() and len(named) < 10 else 0


class Versions:
    def __init__(self, answering: Callable[[int], Runner], catalog: Callable[[], Catalog]) -> None:
        self.answering, self.catalog = answering, catalog

    def named(self, name: str, version_id: int) -> Runner:
        """That version for as long as it answers, so that all replicas agree."""
        try:
            if (runner := self.answering(version_id)).version.name == name:
                return runner
        except Unavailable:
            pass
        return self.newest(name, version_id)

    def newest(self, name: str, version_id: int) -> Runner:
        """That version, which was active somewhere, unless a later one is known to be."""
        catalog = self.catalog()
        own = [each for each in catalog.model_versions if each.name == name]
        is_replaced = any(each.active and each.id > version_id for each in own)
        is_listed = any(each.id == version_id for each in own)
        if is_replaced or not (is_listed or version_id >= catalog.next_generation):
            version_id = whole_graph_model(catalog, name).id
        return self.answering(version_id)
