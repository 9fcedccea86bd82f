"""All of a sampling worker's sources, kept in line with the catalog."""

import logging
import time
from collections.abc import Mapping

from helios.cluster.sources import outside_of
from helios.errors import InvalidInput, MissingExtra
from helios.sources.reading import open_format
from sampling_worker.feed import Feed
from sampling_worker.held_partition import HeldPartition, Surroundings
from sampling_worker.partition.outbox import Outbox

# A source's records cannot end the wait for the graph's own topics. It is short while they keep coming.
_SHORTEST_WAIT_S, _LONGEST_WAIT_S, _WAIT_PER_SILENCE = 0.005, 0.05, 0.1
_MOST_BYTES = 16 << 20  # of one source in one step
_logger = logging.getLogger("helios.sampling")


class Feeds:
    def __init__(self, around: Surroundings, registries: Mapping[str, str]) -> None:
        self._around, self._registries = around, registries
        self._feeds: list[Feed] = []
        self._unusable: dict[str, str] = {}
        self._catalog_version, self._has_taken, self._taken_at_s = 0, False, 0.0
        self.problems: list[str] = []
        """Any thread may read them."""

    def longest_wait_s(self, wait_s: float) -> float:
        if not self._feeds:
            return wait_s
        if self._has_taken or any(feed.has_more for feed in self._feeds):
            return 0
        silent_s = time.monotonic() - self._taken_at_s
        return min(wait_s, _LONGEST_WAIT_S, _SHORTEST_WAIT_S + _WAIT_PER_SILENCE * silent_s)

    def take(self, live: Mapping[int, HeldPartition], max_bytes: int, outbox: Outbox) -> int:
        """Gives the bytes that it took."""
        self._follow_catalog(live)
        read = 0
        for feed in self._feeds:
            feed.follow(live, outbox)
            if not (read and outbox.full):
                feed.poll(live, min(max_bytes // len(self._feeds) + 1, _MOST_BYTES), outbox)
                read += feed.take(live, self._around.sizes.routed_bytes, outbox)
        self._feeds = self._feeds[1:] + self._feeds[:1]  # each has its turn at being first
        self._has_taken = read > 0
        if read:
            self._taken_at_s = time.monotonic()
        self._note_problems()
        return read

    def drop(self, numbers: list[int]) -> None:
        for feed in self._feeds:
            feed.drop(set(numbers))

    def close(self) -> None:
        while self._feeds:
            self._feeds.pop().close()

    def _follow_catalog(self, live: Mapping[int, HeldPartition]) -> None:
        """By the newest, so that no record is read by a mapping that has since been corrected."""
        seen = [catalog for held in live.values() if (catalog := held.partition.state.catalog)]
        catalog = max(seen, key=lambda each: each.version, default=None)
        if not catalog or catalog.version <= self._catalog_version:
            return
        if catalog.sources:
            catalog = self._around.catalogs.latest() or catalog
        old, self._feeds, self._unusable = self._feeds, [], {}
        try:
            for name, source in catalog.sources.items():
                if same := [f for f in old if (f.source, f.catalog.schema) == (source, catalog.schema)]:
                    old.remove(same[0])
                    same[0].catalog = catalog
                    self._feeds += same
                    continue
                try:
                    format = open_format(source, self._registries.get(name))
                except (InvalidInput, MissingExtra) as error:
                    self._unusable[name] = str(error)
                else:
                    outside = outside_of(self._around.log, source)
                    self._feeds.append(Feed(outside, catalog, source, format, self._around.now_us))
        finally:
            for feed in old:
                feed.close()
        self._catalog_version = catalog.version

    def _note_problems(self) -> None:
        causes = self._unusable | {feed.source.name: feed.problem for feed in self._feeds if feed.problem}
        problems = [f"the source {name!r} is held up: {cause}" for name, cause in sorted(causes.items())]
        for problem in set(problems) - set(self.problems):
            _logger.warning("%s", problem)
        self.problems = problems
