"""Graph workers with the same number of graph shards form a set. A request needs one that is whole."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec import Struct

from helios.cluster.presence import Heartbeat


class Standing(Struct, frozen=True):
    """What the coordinator needs to know of a graph worker."""

    shard: int
    shards: int
    ready: bool
    generations: list[int]
    """Those that it can answer."""
    behind: bool = False
    """Whether it may answer without some of the updates that it was asked about."""
    refused: dict[int, str] = {}
    """The versions of models that it cannot load or run, and why."""
    published: list[int] = []
    """The versions of models for which it has put all that it was asked about on their topic."""

    @classmethod
    def of(cls, beat: Heartbeat) -> "Standing":
        return cls(beat.shard or 0, beat.shards or 1, beat.ready, beat.generations, refused=beat.refused)


def why_no_set(standings: Iterable[Standing], generations: Iterable[int] = ()) -> str | None:
    """None if some set has, for every shard, a worker that is ready and can answer these generations."""
    wanted, sets = set(generations), defaultdict[int, set[int]](set)
    for each in standings:
        sets[each.shards] |= {each.shard} if each.ready and wanted <= set(each.generations) else set()
    if not sets:
        return "no graph worker is running"
    shards = min(sets, key=lambda count: (count - len(sets[count]), count))
    missing = sorted(set(range(shards)) - sets[shards])
    return f"no graph worker is ready for graph shards {missing} of {shards}" if missing else None
