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


def test_a_traversal_has_every_way_that_a_walker_can_reach():
    plan = plan_query("g.V('User').bothV('CoPurchase', 'Click').walks(2, 5, 'forward', q=.5)", SHOP_SCHEMA)
    assert [(way.edge, way.direction, way.center_type) for way in plan.traversal.ways] == [
        ("Click", "out", "User"),
        ("Click", "in", "Item"),
        ("CoPurchase", "out", "Item"),
    ]
    same = (
        "g.V('User').BOTHV('Click', 'CoPurchase').walks(length=5, n=2, time='forward', q=5e-1).by('Random')"
    )
    assert plan.samples_like(plan_query(same + ".values", SHOP_SCHEMA))
    assert not plan.samples_like(plan_query(same.replace("n=2", "n=3"), SHOP_SCHEMA))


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
        ("g.V('User').outV('Click').sample(|k=2)", "expected sample(fan-out)"),
        ("g.V('User').outV('Click', |'Pays').sample(2)", "only ppr and walks can follow several"),
        ("g.V('User').|bothV('Click').sample(2)", "bothV needs .ppr(k) or .walks(n)"),
        ("g.V('User').outV('Click').sample(2).by(|'Linear')", "unknown strategy"),
        ("g.V('User').|ppr(2)", "right after the query's only step"),
        ("g.V('User').outV('Pays').sample(2).outV('Pays').|walks(2)", "right after the query's only step"),
        ("g.V('User').outV('Pays').walks(2).|outV('Pays')", "nothing can follow .walks"),
        ("g.V('User').outV(|).walks(2)", "expected outV('Edge')"),
        ("g.V('User').outV('Pays', |'Pays').walks(2)", "named twice"),
        ("g.V('User').inV('Pays', |'Click').walks(2)", "cannot follow it from User; use bothV"),
        ("g.V('User').bothV('Pays', |'CoPurchase').ppr(2)", "cannot follow it from User"),
        ("g.V('User').outV('Pays').ppr(|)", "expected ppr(k, alpha=0.15, epsilon=1e-6)"),
        ("g.V('User').outV('Pays').ppr(|1001)", "k is a whole number from 1 to 1,000"),
        ("g.V('User').outV('Pays').ppr(2, alpha=|0)", "alpha is a number from 0.001 to 0.999"),
        ("g.V('User').outV('Pays').ppr(2, alpha=|'0.5')", "alpha is a number"),
        ("g.V('User').outV('Pays').ppr(2, epsilon=|1e-10)", "epsilon is a number from 1e-09 to 1"),
        ("g.V('User').outV('Pays').ppr(2, epsilon=|1e999)", "epsilon is a number"),
        ("g.V('User').outV('Pays').ppr(2, |eps=0.1)", "did you mean 'epsilon'?"),
        ("g.V('User').outV('Pays').ppr(2, 0.1, |alpha=0.1)", "alpha is given twice"),
        ("g.V('User').outV('Pays').ppr(alpha=0.1, |2)", "expected ppr("),
        ("g.V('User').outV('Pays').ppr(2, alpha=|)", "expected a value"),
        ("g.V('User').outV('Pays').ppr(2).by(|'TimeDecay', '1d')", "unknown strategy"),
        ("g.V('User').outV('Pays').walks(|0)", "n is a whole number"),
        ("g.V('User').outV('Pays').walks(2, length=|1e2)", "length is a whole number from 1 to 10,000"),
        ("g.V('User').outV('Pays').walks(1000, length=|3000)", "more than 2,000,000 steps"),
        ("g.V('User').outV('Pays').walks(2, time=|forward)", "'forward' or 'backward' in quotes"),
        ("g.V('User').outV('Pays').walks(2, q=|101)", "q is a number from 0.01 to 100"),
        ("g.V('User').outV('Pays').walks(2).by(|'TopK')", "unknown strategy"),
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
