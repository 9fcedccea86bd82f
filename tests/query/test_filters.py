import pytest
from msgspec.structs import replace

from helios import InvalidInput
from helios.query.model import Condition, Plan
from helios.query.plan import plan_query
from helios.schema.model import EdgeType, Feature, Schema, VertexType, stored_from
from helios.wire.envelope import FILTERS_VERSION, Decoder, encode

FEATURES = [
    Feature("amount", "float32", (), 0),
    Feature("small", "float16", (), 0),
    Feature("count", "int64", (), 0),
    Feature("place", "float32", (2,), 0),
    Feature("way", "int64", (), 0, values=("card", "cash", "o'clock")),
    Feature("device", "int64", (), 0, buckets=10),
]
PAYS = EdgeType(name="Pays", source="User", destination="User", features=stored_from(0, FEATURES))
SCHEMA = Schema(name="bank", vertices={"User": VertexType(name="User")}, edges={"Pays": PAYS})


def planned(filters):
    return plan_query(f"g.V('User').outV('Pays'){filters}.sample(3)", SCHEMA)


@pytest.mark.parametrize(
    ("step", "condition"),
    [
        (".has('weight', gt(1))", Condition(None, "gt", (1.0,))),
        (".has('amount', LTE(-.5))", Condition("amount", "lte", (-0.5,))),
        (".has('amount', eq(-0))", Condition("amount", "eq", (0.0,))),
        (".has('amount', lt(1e20))", Condition("amount", "lt", (1e20,))),
        (".has('count', gte(1e3))", Condition("count", "gte", (1000,))),
        (".has('count', neq(9223372036854775807))", Condition("count", "neq", (2**63 - 1,))),
        (".has('count', within(3, -1, 3.0))", Condition("count", "within", (-1, 3))),
        (""".has('way', within("o'clock", 'card'))""", Condition("way", "within", ("card", "o'clock"))),
        (".has('device', eq('any text'))", Condition("device", "eq", ("any text",))),
    ],
)
def test_a_value_takes_its_fields_type_and_keeps_it_when_printed_or_stored(step, condition):
    plan = planned(step + ".last('36h')")
    printed = plan_query(plan.one_hop_query(plan.hops[0]), SCHEMA)
    for each in (plan, printed, Decoder(Plan, "a plan")(encode(plan, FILTERS_VERSION))):
        assert repr(each.reservoirs[0].conditions) == repr((condition,))
        assert each.reservoirs[0].window_us == 36 * 3600 * 10**6


def test_order_and_repeats_do_not_matter():
    one = planned(".has('weight', gt(1)).has('count', lt(5)).last('1d')")
    assert one == planned(".LAST('24h').has('count', lt(5.0)).HAS('weight', gt(1)).has('count', lt(5))")
    assert not one.samples_like(planned(".has('weight', gt(1)).has('count', lt(6)).last('1d')"))


def test_hops_share_a_table_only_if_their_filters_are_the_same():
    filters = ["", ".last('1d')", ".has('weight', gt(1))", ".last('1d')"]
    hops = "".join(f".outV('Pays'){each}.sample({size + 1})" for size, each in enumerate(filters))
    plan = plan_query("g.V('User')" + hops, SCHEMA)
    assert [hop.table for hop in plan.hops] == [0, 1, 2, 1]
    assert plan.reservoirs[1] == replace(plan.reservoirs[0], size=4, window_us=86_400 * 10**6)


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        (".outV('Pays').has(|'amont', gt(1))", "unknown field of Pays 'amont'; did you mean 'amount'?"),
        (".outV('Pays').has(|'place', gt(1))", "needs a single value, but place is float32[2]"),
        (".outV('Pays').has('amount'|)", "with a test such as gt(100)"),
        (".outV('Pays').has('amount', |5)", "with a test such as gt(100)"),
        (".outV('Pays').has('amount', |between(1, 2))", "unknown test 'between'"),
        (".outV('Pays').has('amount', |within())", "within needs a value"),
        (".outV('Pays').has('amount', gt(1, |2))", "gt takes one value"),
        (".outV('Pays').has('amount', gt(|x=2))", "with no name"),
        (".outV('Pays').has('amount', gt(gt|(2)))", "expected ',' or ')'"),
        (".outV('Pays').has('amount', gt(|'1'))", "expected a number"),
        (".outV('Pays').has('amount', gt(|nan))", "expected a number"),
        (".outV('Pays').has('weight', gt(|1e39))", "float32, which cannot hold"),
        (".outV('Pays').has('small', gt(|70000))", "float16, which cannot hold"),
        (".outV('Pays').has('count', gt(|1.5))", "expected a whole number"),
        (".outV('Pays').has('count', gt(|1e-999999999))", "expected a whole number"),
        (".outV('Pays').has('count', gt(|9223372036854775808))", "int64, which cannot hold"),
        (".outV('Pays').has('count', gt(|1e9999999999999999999999))", "int64, which cannot hold"),
        (".outV('Pays').has('way', |gt('card'))", "has no order"),
        (".outV('Pays').has('way', eq(|1))", "its text in quotes"),
        (".outV('Pays').has('way', eq(|'crad'))", "unknown value of way 'crad'; did you mean 'card'?"),
        (".outV('Pays').last(|'week')", "not a duration"),
        (".outV('Pays').last(|7)", "expected last('7d')"),
        (".outV('Pays').last('1d').|last('2d')", "one last"),
        (".outV('Pays').last('1d')|", "expected .sample(fan-out)"),
        (".|has('weight', gt(1)).outV('Pays').sample(1)", "between outV or inV and sample"),
        (".outV('Pays').sample(1).|last('1d')", "between outV or inV and sample"),
        (".outV('Pays').|last('1d').walks(2)", "walks follows every edge"),
        (".outV('Pays').ppr(2).|has('weight', gt(1))", "ppr follows every edge"),
        (".outV('Pays').sample(|gt(1))", "expected sample(fan-out)"),
        (".outV('Pays').sample(|-1)", "bounded size; the greatest fan-out is 1000"),
    ],
)
def test_an_error_points_at_its_column(marked, message):
    marked = "g.V('User')" + marked
    with pytest.raises(InvalidInput) as caught:
        plan_query(marked.replace("|", ""), SCHEMA)
    assert str(caught.value).startswith(f"column {marked.index('|') + 1}: ") and message in str(caught.value)
