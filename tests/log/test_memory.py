from random import Random

import pytest

from helios.log.interface import Fenced, Progress
from helios.log.memory import MemoryLog
from tests.log.waiting import PARTITIONS, A, B, contents, settle


def polls(seed):
    log = MemoryLog(Random(seed))
    log.create("history", 2)
    log.append([(address, bytes([n])) for n in range(20) for address in (A, B)])
    reader = log.reader()
    reader.seek(A, 0)
    reader.seek(B, 0)
    return [reader.poll(1 << 20, 9999) for _ in range(60)]


def test_random_polls_replay_from_their_seed_and_lose_nothing():
    assert polls(1) == polls(1) != polls(2)
    for seed in range(20):
        values = [value for poll in polls(seed) if A in poll for value in poll[A].values]
        assert values == [bytes([n]) for n in range(20)]
    assert {len(polls(seed)[0]) for seed in range(50)} == {0, 1, 2}


def test_an_expired_member_is_fenced_and_rejoins_in_new_terms():
    log = MemoryLog()
    log.create("history", PARTITIONS)
    zombie, other = log.join("a", PARTITIONS), log.join("b", PARTITIONS)
    old, _ = settle(zombie, other)
    log.expire("a")
    assert len(other.lease().terms) == PARTITIONS
    for _ in range(2):
        with pytest.raises(Fenced):
            zombie.commit(old, [(A, b"x")], {min(old.terms): Progress({}, b"")})
        new, _ = settle(zombie, other)
    assert not new.terms.items() & old.terms.items() and contents(log, A) == []
