import pytest

from helios import InvalidInput, limits
from helios.graph_file import parse_graph_file
from helios.query.plan import plan_query
from tests.graphs import SHOP, SHOP_SCHEMA

PAPER = (
    "g.V('User', ID).alias('Seed').OutV('Click').sample(2).by('Random')"
    ".OutV('Co-purchase').sample(2).by('TopK').values"
)
BRANCHES = (
    "g.V('User').alias('a').outV('Pays').sample(25).by('TopK')"
    ".select('a').inV('Pays').sample(25).by('TimeDecay', '7d')"
)


def one_hop_queries(text, schema=SHOP_SCHEMA):
    plan = plan_query(text, schema)
    return [(hop.parent, plan.one_hop_query(hop)) for hop in plan.hops]


def test_the_papers_query_parses_as_printed():
    schema = parse_graph_file(SHOP.replace("CoPurchase", "Co-purchase")).schema
    assert one_hop_queries(PAPER, schema) == [
        (None, "V('User', ID).outV('Click').sample(2).by('Random')"),
        (0, "V('Item', ID).outV('Co-purchase').sample(2).by('TopK')"),
    ]


def test_select_makes_a_tree():
    assert one_hop_queries(BRANCHES) == [
        (None, "V('User', ID).outV('Pays').sample(25).by('TopK')"),
        (None, "V('User', ID).inV('Pays').sample(25).by('TimeDecay', '7d')"),
    ]


def test_spelling_does_not_matter():
    plain = plan_query("g.V('User').outV('Click').sample(3)", SHOP_SCHEMA)
    for text in [
        "G.v('User', id).OUTV('Click').Sample(3).BY('random').values",
        'g.V("User")  # the seed\n  .outV("Click").sample( 3 )\n  .values()\n',
    ]:
        assert plan_query(text, SHOP_SCHEMA) == plain


def test_hops_that_differ_only_in_fan_out_share_a_table():
    plan = plan_query("g.V('User').outV('Pays').sample(5).outV('Pays').sample(9)", SHOP_SCHEMA)
    assert [spec.size for spec in plan.reservoirs] == [9] and [hop.fanout for hop in plan.hops] == [5, 9]


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("|", "expected g.V('Type'), found the end"),
        ("g.V(|'Usr')", "unknown vertex type 'Usr'; did you mean 'User'?"),
        ("g.V('User')|", "expected a hop"),
        ("g.V('User', |42).outV('Click').sample(1)", "seeds come with each request"),
        ("g.V('User').|out('Click')", "expected .outV('Edge') or .inV('Edge')"),
        ("g.V('User').outV(|'click').sample(1)", "did you mean 'Click'?"),
        ("g.V('User').outV(|Click).sample(1)", "expected outV('Edge')"),
        (
            "g.V('User').inV(|'Click').sample(1)",
            "goes from User to Item, so inV cannot follow it from User; use outV",
        ),
        ("g.V('User').outV('Click')|", "expected .sample(fan-out)"),
        ("g.V('User').outV('Click').sample(|0)", "from 1 to 1000"),
        ("g.V('User').outV('Click').sample(|2.5)", "a whole number"),
        (f"g.V('User').outV('Click').sample(|{limits.MAX_FANOUT + 1})", "from 1 to 1000"),
        ("g.V('User').outV('Click').sample(2|", "expected ',' or ')'"),
        ("g.V('User').outV('Click').sample(2).by(|'Top')", "did you mean 'TopK'?"),
        ("g.V('User').outV('Click').sample(2).by('TimeDecay'|)", "by('TimeDecay', '7d')"),
        ("g.V('User').outV('Click').sample(2).by('TimeDecay', |'week')", "not a duration"),
        ("g.V('User').outV('Click').sample(2).by('TopK', |'7d')", "expected by("),
        ("g.V('User').alias('a').outV('Click').sample(2).alias(|'a')", "already in use"),
        ("g.V('User').alias('seed').select(|'sed')", "did you mean 'seed'?"),
        ("g.V('User').outV('Click').sample(2).values.|values", "nothing can follow"),
        ("g.V(|'User)", "never closed"),
        ("g.V(|‘User’)", "straight quotes"),
        ("|__import__('os').getcwd()", "expected .V('Type')"),
    ],
)
def test_an_error_points_at_its_column(marked, message):
    with pytest.raises(InvalidInput) as caught:
        plan_query(marked.replace("|", ""), SHOP_SCHEMA)
    reason, excerpt, caret = str(caught.value).split("\n")
    assert reason.startswith(f"column {marked.index('|') + 1}: ") and message in reason
    assert excerpt[caret.index("^") :][:10] == marked.partition("|")[2][:10]


def test_an_error_in_a_query_of_several_lines_names_the_line():
    with pytest.raises(InvalidInput, match="line 2, column 9: unknown edge type"):
        plan_query("g.V('User')\n  .outV('Nope').sample(1)", SHOP_SCHEMA)


def test_a_query_that_ends_too_soon_is_marked_at_its_last_character_not_on_an_empty_line():
    with pytest.raises(InvalidInput, match=r"column 5: expected an argument, found the end\n  g\.V\("):
        plan_query("g.V(\n", SHOP_SCHEMA)


def test_a_hand_set_partition_forbids_the_other_direction():
    schema = parse_graph_file(SHOP.replace('kind = "state"', 'partition = "source"')).schema
    with pytest.raises(InvalidInput, match='sets partition = "source"'):
        plan_query("g.V('User').inV('Follows').sample(1)", schema)


def test_limits():
    hop, wide = ".outV('Pays').sample(1)", SHOP.replace('dwell = "float32"', 'dwell = "float32[2000]"')
    assert plan_query("g.V('User')" + hop * limits.MAX_HOPS, SHOP_SCHEMA).depth == limits.MAX_HOPS
    for text, schema, message in [
        (hop * (limits.MAX_HOPS + 1), SHOP_SCHEMA, "up to 16 hops"),
        (hop + " " * limits.MAX_QUERY_CHARACTERS, SHOP_SCHEMA, "up to 8192 characters"),
        (".outV('Pays').sample(200)" * 3, SHOP_SCHEMA, "more than 2,000,000 edges"),
        (".outV('Click').sample(1000)", parse_graph_file(wide).schema, "more than 4 MiB"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            plan_query("g.V('User')" + text, schema)
