"""Which part of a graph a graph worker's store keeps."""

from collections.abc import Iterable

from msgspec import Struct

from helios.query.model import Plan


class Holding(Struct, frozen=True):
    lanes: frozenset[tuple[str, int]]
    """Edge types, each with the end or ends by which its edges are found."""
    named: frozenset[str]
    """Vertex types whose ID texts are kept."""
    featured: frozenset[str]
    """Vertex types whose features are kept."""
    shard: int = 0
    shards: int = 1
    with_far_ends: bool = False
    """Whether an edge of one of this shard's vertices is also kept by its other end, in whatever shard that is."""

    @classmethod
    def of(cls, plans: Iterable[Plan], shard: int = 0, shards: int = 1) -> "Holding":
        """What the traversals among these plans need."""
        found = [plan for plan in plans if plan.traversal]
        return cls(
            frozenset(lane for plan in found for lane in plan.lanes),
            frozenset(name for plan in found for name in plan.types),
            frozenset(name for plan in found if not plan.is_walk for name in plan.types),
            shard,
            shards,
        )

    def covers(self, other: "Holding") -> bool:
        same_keys = (self.shard, self.shards) == (other.shard, other.shards)
        return (
            same_keys
            and self.lanes >= other.lanes
            and self.named >= other.named
            and self.featured >= other.featured
        )
