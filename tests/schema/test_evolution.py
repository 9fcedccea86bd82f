"""Which edits of its graph file a stored graph takes."""

import pytest

from helios.cluster import changes
from helios.errors import Conflict
from helios.graph_file import parse_graph_file
from helios.wire.catalog import Catalog
from tests.graphs import SHOP, SHOP_SCHEMA

FANS = "g.V('User').inV('Follows').sample(2)"
STORED = changes.with_query(
    changes.with_graph_file(Catalog("g", 1, SHOP_SCHEMA, 1), parse_graph_file(SHOP), None, False),
    "fans",
    FANS,
)


def edited(old, new, replace_queries=False):
    assert old in SHOP
    return changes.with_graph_file(STORED, parse_graph_file(SHOP.replace(old, new, 1)), None, replace_queries)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"shop"', '"store"', "name cannot be changed"),
        ("partitions = 4", "partitions = 5", "placed in 4 partitions"),
        ("[graph]", '[graph]\ntime_unit = "ms"', "time_unit cannot"),
        ("[graph]", "[graph]\nsalt = 1", "salt cannot"),
        ("[graph]", '[graph]\nclock = "event"', "clock cannot"),
        ('id = "string"', 'id = "int"', "stored IDs would be misread"),
        ("[edges.Click]", '[edges.Click]\nttl = "1d"', "ttl cannot"),
        ("directed = false", "", "directed cannot"),
        ('kind = "state"', "", "kind cannot"),
        ('to = "User"', 'to = "Item"', "end at User vertices"),
        ("[edges.Pays]", "[edges.Paid]", r"\[edges.Pays\] cannot be removed"),
        ("float16[3]", "float16[4]", "taste cannot be changed"),
        ('age = "float32", ', "", "age cannot be removed"),
        ('kind = "state"', 'kind = "state"\npartition = "source"', "'fans' does not fit"),
        ("sample(25)", "sample(26)", "--replace-queries"),
    ],
)
def test_an_edit_that_would_misread_the_data_is_refused_with_its_reason(old, new, message):
    with pytest.raises(Conflict, match=message):
        edited(old, new)


def test_a_new_feature_is_stored_last_wherever_the_file_has_it():
    features = edited("{ age", '{ first = "int64", age').schema.vertices["User"].features
    stored = SHOP_SCHEMA.vertices["User"].features
    assert list(features) == ["first", "age", "taste"] and stored.items() < features.items()
    assert features["first"].offset == stored["taste"].end


def test_the_files_queries_follow_the_file_and_the_others_stay():
    assert edited(".by('Random')", "").generations == STORED.generations
    assert list(edited("recommend =", "renamed =").newest) == ["fans", "renamed"]
    assert (
        edited("sample(25)", "sample(26)", replace_queries=True).newest["recommend"].plan.hops[0].fanout == 26
    )


def test_a_graph_has_up_to_256_queries():
    catalog = STORED
    for number in range(254):
        catalog = changes.with_query(catalog, f"q{number}", FANS)
    with pytest.raises(Conflict, match="256 queries"):
        changes.with_query(catalog, "more", FANS)
