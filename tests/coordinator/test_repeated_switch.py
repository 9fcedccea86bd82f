"""An append that seems to fail may have gone through, so the coordinator can make one switch twice."""

from helios.cluster import changes
from helios.graph_file import ModelKeys
from tests.process.test_compiling import EVENTS, new_catalog


def test_it_keeps_the_query_that_was_installed_meanwhile():
    switched = changes.activating(new_catalog(EVENTS), {1: (0,)})
    catalog = changes.with_query(switched, "q", "g.V('U').outV('Event').sample(2)")
    assert changes.activating(catalog, {1: (0,)}) == catalog


def test_it_keeps_the_model_that_was_installed_meanwhile():
    first = changes.with_model(new_catalog(EVENTS), "m", ("a", 1, (0, 1)), ModelKeys())
    ids = [first.newest_models["m"].id]
    catalog = changes.with_model(changes.activating_models(first, ids), "m", ("b", 1, (1, 2)), ModelKeys())
    assert changes.activating_models(catalog, ids) == catalog
