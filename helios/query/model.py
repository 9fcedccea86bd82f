"""A planned query: one-hop queries with the tables that hold their samples, or a traversal."""

from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from helios.schema.durations import duration_text
from helios.schema.model import EdgeType

Strategy = Literal["Random", "TopK", "EdgeWeight", "TimeDecay"]
STRATEGIES: tuple[Strategy, ...] = ("Random", "TopK", "EdgeWeight", "TimeDecay")
Bias = Literal["Random", "EdgeWeight", "Linear", "TimeDecay"]
BIASES: tuple[Bias, ...] = ("Random", "EdgeWeight", "Linear", "TimeDecay")


Test = Literal["eq", "neq", "gt", "gte", "lt", "lte", "within"]
TESTS: tuple[Test, ...] = get_args(Test)


class Condition(Struct, frozen=True):
    """One `has` of a hop."""

    feature: str | None
    """None for the edge's weight."""
    test: Test
    values: tuple[int | float | str, ...]
    """One, unless the test is `within`. They are floats, whole numbers or a category's texts, as the field is."""

    @property
    def step(self) -> str:
        return f".has('{self.feature or 'weight'}', {self.test}({', '.join(map(_literal, self.values))}))"


def _literal(value: int | float | str) -> str:
    if isinstance(value, str):
        return f'"{value}"' if "'" in value else f"'{value}'"
    return repr(value).removesuffix(".0")


class ReservoirSpec(Struct, frozen=True, omit_defaults=True):
    """One table of samples: for every center, its `size` best edges of one type."""

    edge: str
    sides: int
    """The ends at which centers stand: SOURCE, DESTINATION or BOTH."""
    strategy: Strategy
    half_life_us: int
    size: int
    conditions: tuple[Condition, ...] = ()
    """It ranks only the edges that pass them all. They are sorted, so their spelling does not matter."""
    window_us: int | None = None
    """It ranks only the edges with time > clock − window."""

    @property
    def is_filtered(self) -> bool:
        return bool(self.conditions or self.window_us)

    @property
    def filter_steps(self) -> str:
        """Its `has` and `last`, as a query spells them."""
        window = f".last('{duration_text(self.window_us)}')" if self.window_us else ""
        return "".join(condition.step for condition in self.conditions) + window

    def lifetime_us(self, edge: EdgeType) -> int | None:
        """How long an edge can stay in this table."""
        return min((each for each in (edge.ttl_us, self.window_us) if each is not None), default=None)

    def keeps_failing_edges(self, edge: EdgeType) -> bool:
        """Whether a record that fails the conditions can replace one of the same edge that passes them."""
        return bool(self.conditions) and (edge.kind == "state" or edge.id is not None)

    def needs_refills(self, edge: EdgeType) -> bool:
        """Whether an edge can leave this table other than by being outranked."""
        return edge.changes or self.window_us is not None or self.keeps_failing_edges(edge)


class Hop(Struct, frozen=True):
    edge: str
    direction: Literal["out", "in"]
    parent: int | None
    center_type: str
    neighbor_type: str
    fanout: int
    table: int
    """Its reservoir in the plan. The hop takes the first `fanout` entries of each row."""

    @property
    def center_level(self) -> int:
        return 0 if self.parent is None else self.parent + 1


class Way(Struct, frozen=True):
    """One edge type, followed in one direction."""

    edge: str
    direction: Literal["out", "in"]
    sides: int
    center_type: str
    neighbor_type: str


class Walk(Struct, frozen=True, tag="walks"):
    count: int
    length: int
    time: Literal["forward", "backward"] | None
    p: float
    q: float


class PageRank(Struct, frozen=True, tag="ppr"):
    k: int
    alpha: float
    epsilon: float


class Traversal(Struct, frozen=True):
    """A step that is taken again and again, and so needs every edge instead of a sample."""

    ways: tuple[Way, ...]
    """By edge type's name, and outward first."""
    method: Walk | PageRank
    bias: Bias
    half_life_us: int


class Plan(Struct, frozen=True, omit_defaults=True):
    """Level 0 is the seeds, and level i + 1 the neighbors that hop i reaches.

    Tables are numbered: the reservoirs, then the vertex tables. A plan with a traversal has no hops or tables.
    """

    seed_type: str
    hops: tuple[Hop, ...]
    reservoirs: tuple[ReservoirSpec, ...]
    vertex_tables: tuple[str, ...]
    """The vertex types that have rows of their own: those with features or string IDs."""
    traversal: Traversal | None = None

    @property
    def is_walk(self) -> bool:
        """Whether it gives walks. Any other query gives samples."""
        return self.traversal is not None and isinstance(self.traversal.method, Walk)

    @property
    def is_filtered(self) -> bool:
        """Whether some hop has a `has` or a `last`."""
        return any(spec.is_filtered for spec in self.reservoirs)

    @property
    def level_types(self) -> list[str]:
        return [self.seed_type, *(hop.neighbor_type for hop in self.hops)]

    @property
    def types(self) -> list[str]:
        """The seeds' type comes first."""
        ways = self.traversal.ways if self.traversal else ()
        return list(dict.fromkeys([*self.level_types, *(way.neighbor_type for way in ways)]))

    @property
    def lanes(self) -> list[tuple[str, int]]:
        """The edge types that it follows, each with the ends at which its centers stand."""
        ways = self.traversal.ways if self.traversal else ()
        return [(spec.edge, spec.sides) for spec in self.reservoirs] + [(way.edge, way.sides) for way in ways]

    @property
    def depth(self) -> int:
        depths = [0]
        for hop in self.hops:
            depths.append(depths[hop.center_level] + 1)
        return max(depths)

    def vertex_table(self, vertex_type: str) -> int | None:
        if vertex_type not in self.vertex_tables:
            return None
        return len(self.reservoirs) + self.vertex_tables.index(vertex_type)

    def tables_at(self, level: int) -> list[int]:
        """The tables in which a vertex at this level needs its row."""
        own = self.vertex_table(self.level_types[level])
        tables = {hop.table for hop in self.hops if hop.center_level == level}
        return sorted(tables if own is None else tables | {own})

    def one_hop_query(self, hop: Hop) -> str:
        spec = self.reservoirs[hop.table]
        half_life = f", '{duration_text(spec.half_life_us)}'" if spec.half_life_us else ""
        return (
            f"V('{hop.center_type}', ID).{hop.direction}V('{hop.edge}'){spec.filter_steps}"
            f".sample({hop.fanout}).by('{spec.strategy}'{half_life})"
        )

    def samples_like(self, other: "Plan") -> bool:
        """Whether two queries mean the same, however they are spelled."""
        return replace(self, vertex_tables=()) == replace(other, vertex_tables=())
