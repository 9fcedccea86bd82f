"""Watches the sources, for status and for barriers. Their topics are asked about in the background."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from helios.cluster.presence import SourceStatus
from helios.cluster.sources import Extent, extent_of, lags_of, outside_of, progress_of
from helios.cluster.standstills import Standstills
from helios.log.interface import Log
from helios.log.kafka.background import Lookup
from helios.schema.sources import Source
from helios.wire.catalog import Catalog
from helios.wire.messages import Report

_ASK_EVERY_S = 0.9  # every other survey
_MAX_MARKS = 600
_MANY_REJECTED = 100
_LOSS_SHOWN_US = 7 * 86_400_000_000  # as long as `rejected` keeps it


def until_read(log: Log, catalog: Catalog, reports: Callable[[], list[Report]]) -> Iterator[str]:
    """Ends once the samplers have routed all that the sources' topics held when it began."""
    questions = [
        (source, Lookup(partial(extent_of, outside_of(log, source), source.topic), _ASK_EVERY_S))
        for source in catalog.sources.values()
    ]
    for _, question in questions:
        question.first_answer()
    for source, question in questions:
        while (ends := question.first_answer()) is None:
            yield f"the end of the source {source.name!r} is not known: {question.problem or 'no answer yet'}"
        while lags := lags_of(source, reports(), ends):
            yield f"the source {source.name!r} has not been read to its end in partitions {list(lags)}"


class _Watch:
    """A mark is the topic's ends at some time."""

    def __init__(self, log: Log, source: Source, now_s: Callable[[], float]) -> None:
        def mark() -> tuple[float, Extent]:
            return now_s(), extent_of(outside_of(log, source), source.topic)

        self.lookup = Lookup(mark, _ASK_EVERY_S)
        self.marks: deque[tuple[float, Extent]] = deque(maxlen=_MAX_MARKS)
        self.fresh_at_s: float | None = None

    def follow(self, source: Source, reports: list[Report]) -> Extent | None:
        if (mark := self.lookup.follow()) is None:
            return None
        if not self.marks or self.marks[-1] is not mark:
            self.marks.append(mark)
        while self.marks and self.marks[0][1].topic_id != mark[1].topic_id:
            self.marks.popleft()
        while self.marks and not lags_of(source, reports, self.marks[0][1]):
            self.fresh_at_s = self.marks.popleft()[0]
        return mark[1]


class SourceSurvey:
    def __init__(self, log: Log, now_s: Callable[[], float]) -> None:
        self._log, self._now_s, self._standstills = log, now_s, Standstills()
        self._watches: dict[str, _Watch] = {}
        self.statuses: dict[str, SourceStatus] = {}
        self.warnings: list[str] = []

    @property
    def fresh_at_s(self) -> list[float | None]:
        """For each source, a time before which all its records have been routed."""
        return [watch.fresh_at_s for watch in self._watches.values()]

    def take(self, catalog: Catalog, reports: list[Report]) -> None:
        self._watches = {
            source.key: self._watches.get(source.key) or _Watch(self._log, source, self._now_s)
            for source in catalog.sources.values()
        }
        statuses, warnings, waits = {}, [], []
        for name, source in catalog.sources.items():
            watch, progress = self._watches[source.key], progress_of(source, reports)
            ends = watch.follow(source, reports)
            lags = lags_of(source, reports, ends) if ends else {}
            statuses[name] = SourceStatus(
                source.topic,
                partitions=len(ends.offsets) if ends else 0,
                lag=sum(lags.values()) if ends else None,
                rejected=sum(each.rejected for each in progress),
                lost=sum(each.lost for each in progress),
            )
            if watch.lookup.problem:
                warnings.append(f"the lag of the source {name!r} is not known: {watch.lookup.problem}")
            elif ends and not ends.offsets:
                warnings.append(
                    f"the source {name!r} waits for its topic, {source.topic}, which does not exist"
                )
            last = max(progress, key=lambda each: each.last_loss_us, default=None)
            if last and last.last_loss and self._now_s() * 1e6 - last.last_loss_us < _LOSS_SHOWN_US:
                warnings.append(last.last_loss)
            if (in_a_row := max((each.rejected_in_a_row for each in progress), default=0)) >= _MANY_REJECTED:
                warnings.append(
                    f"the source {name!r} had its last {in_a_row:,} records in a partition rejected; "
                    "GET /v1/rejected says why"
                )
            waits += [
                f"the source {name!r} has not got past offset {ends.offsets[at] - lag} of {source.topic}[{at}]"
                for at, lag in lags.items()
                if ends
            ][:3]
        self._standstills.note(waits, self._now_s())
        self.statuses, self.warnings = statuses, warnings + self._standstills.problems
