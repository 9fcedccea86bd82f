"""Which graph workers publish a model. Each works it out from the heartbeats, so they soon agree.

A publisher's heartbeat has a claim: a number above all that it had heard of. So the one that is publishing goes on
when others join, and one that wakes up gives way to its successor.
"""

from collections.abc import Iterable

from helios.cluster.presence import Heartbeat


def publishers(alive: Iterable[Heartbeat], version_id: int) -> set[str]:
    """The IDs of one worker for each shard of one set, which is a whole set if there is any."""
    able = [beat for beat in alive if version_id in beat.generations]
    sets: dict[int, dict[int, Heartbeat]] = {}
    for beat in sorted(able, key=lambda each: (-each.claims.get(version_id, 0), each.id)):
        sets.setdefault(beat.shards or 1, {}).setdefault(beat.shard or 0, beat)

    def rank(shards: int) -> tuple[int, int, int]:
        return shards - len(sets[shards]), -newest_claim(sets[shards].values(), version_id), shards

    return {beat.id for beat in sets[min(sets, key=rank)].values()} if sets else set()


def newest_claim(beats: Iterable[Heartbeat], version_id: int) -> int:
    return max((beat.claims.get(version_id, 0) for beat in beats), default=0)
