"""Any text gives a sound plan, or the documented error with its column."""

import re

from hypothesis import strategies as st
from msgspec.structs import replace

from helios import InvalidInput, limits
from helios.query.model import STRATEGIES, TESTS, Plan
from helios.query.plan import plan_query
from helios.wire.envelope import Decoder, encode
from tests.fuzzing import fuzzed
from tests.graphs import SHOP_SCHEMA

ERROR = re.compile(r"(?:line (\d+), )?column (\d+): [^\n]+\n  ([^\n]*)\n  ( *)\^")
decode_plan = Decoder(Plan, "a plan")


def mostly(usual, odd):
    return st.integers(0, 11).flatmap(lambda number: odd if number == 11 else usual)


def quoted(*words):
    return mostly(st.sampled_from(words), st.text(max_size=90)).map("'{}'".format)


CHARACTERS = st.characters() | st.sampled_from("\ud800\udfff\0\r\n\t\x85\u2028²٣ſİ")
NUMBERS = mostly(
    st.integers(1, 4), st.integers() | st.floats() | st.sampled_from([0, 200, 1000, 1001, "9" * 5000])
)
DURATIONS = st.from_regex(r"'[0-9]{1,13}(\.[0-9]{1,7})? ?[smhdw]'", fullmatch=True) | quoted("7d")
STRATEGY = st.one_of(
    st.just(""), quoted(*STRATEGIES[:3]).map(".by({})".format), DURATIONS.map(".by('TimeDecay', {})".format)
)
HAS = st.builds(
    ".has({}, {}({}))".format,
    quoted("weight"),
    st.sampled_from(TESTS),
    mostly(
        st.floats(-9, 9),
        st.lists(NUMBERS | quoted("a"), max_size=3).map(lambda each: ", ".join(map(str, each))),
    ),
)
FILTERS = st.just("") | st.lists(HAS | DURATIONS.map(".last({})".format), max_size=2).map("".join)
HOP = st.builds(
    ".{}({}){}.sample({}){}".format,
    st.sampled_from(["outV", "inV", "OUTv"]),
    mostly(quoted("Pays", "Follows"), quoted("Click", "CoPurchase")),
    FILTERS,
    NUMBERS,
    STRATEGY,
)
OTHER = st.builds(".{}({})".format, st.sampled_from(["alias", "select"]), quoted("a", "b"))
STEPS = st.lists(mostly(HOP | HOP | OTHER, st.sampled_from([".values", " # a note\n", "\n"])), max_size=20)
QUERIES = st.builds(lambda seed, steps: f"g.V({seed})" + "".join(steps), quoted("User"), STEPS)
KEYWORDS = st.sampled_from(["alpha", "epsilon", "length", "time", "p", "q"])
VALUES = NUMBERS | st.sampled_from([0.5, 1e-9, "None", "'forward'"])
QUERIES |= st.builds(
    "g.V('User').{}({}).{}({}{}){}".format,
    st.sampled_from(["outV", "inV", "bothV"]),
    st.lists(quoted("Pays", "Follows", "Click", "CoPurchase"), min_size=1, max_size=3).map(", ".join),
    st.sampled_from(["ppr", "walks"]),
    NUMBERS,
    st.lists(st.builds(", {}={}".format, KEYWORDS, VALUES), max_size=2).map("".join),
    STRATEGY,
)
PIECES = st.sampled_from([*".,()'\"\n#-=", "", "ID", ", ID", ".by()", "()"]) | st.text(CHARACTERS, max_size=3)
EDITS = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 12), PIECES), max_size=3)


@fuzzed(250, text=mostly(QUERIES, st.text(CHARACTERS)), edits=st.just([]) | EDITS)
def test_any_text_gives_a_plan_or_an_error_with_its_column(text, edits):
    for start, length, piece in edits:
        start %= len(text) + 1
        text = text[:start] + piece + text[start + length :]
    try:
        plan = plan_query(text, SHOP_SCHEMA)
    except InvalidInput as error:
        check_error(text, str(error))
    else:
        check_plan(text, plan)


def check_error(text, message):
    assert len(message.encode()) < 1000
    if len(text) > limits.MAX_QUERY_CHARACTERS:
        assert message == f"a query can have up to {limits.MAX_QUERY_CHARACTERS} characters"
        return
    match = ERROR.fullmatch(message)
    assert match, message
    line = text.split("\n")[int(match[1]) - 1] if match[1] else text.strip("\n")
    at, caret = int(match[2]) - 1, len(match[4])
    assert at <= len(line)
    assert match[3][caret : caret + 1].strip() == "".join(filter(str.isprintable, line[at : at + 1])).strip()


def check_plan(text, plan):
    assert decode_plan(encode(plan)) == plan and encode(text), "the catalog holds both"
    if plan.traversal:
        assert not plan.hops and {way.center_type for way in plan.traversal.ways} <= set(plan.types)
        return
    assert 1 <= len(plan.hops) <= limits.MAX_HOPS
    for number, hop in enumerate(plan.hops):
        assert 1 <= hop.fanout <= plan.reservoirs[hop.table].size <= limits.MAX_FANOUT
        assert hop.center_level <= number and plan.level_types[hop.center_level] == hop.center_type
        (alone,) = plan_query(plan.one_hop_query(hop), SHOP_SCHEMA).reservoirs
        spec = plan.reservoirs[hop.table]
        assert replace(alone, size=spec.size) == spec
