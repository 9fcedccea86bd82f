from collections import Counter
from random import Random

from helios.log.rules import deal


def test_dealing_is_even_and_a_change_moves_only_what_it_must():
    rng, members, owners = Random(0), {"a"}, deal({}, ["a"], 13)
    for _ in range(300):
        changed = rng.choice("bcdefg")
        members ^= {changed}
        before, owners = owners, deal(owners, members, 13)
        counts = Counter(owners.values())
        assert sorted(owners) == list(range(13)) and counts.keys() == members
        assert max(counts.values()) - min(counts.values()) <= 1
        assert all(changed in (before[n], owners[n]) for n in range(13) if before[n] != owners[n])
