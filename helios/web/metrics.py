"""Prometheus metrics that are read when scraped, so that hot paths only add to plain numbers."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate

from prometheus_client import REGISTRY
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

_BOUNDS_S = [round(step * 10.0**power, 6) for power in range(-5, 2) for step in (1, 2, 3, 5, 7.5)]


class Durations:
    """A histogram of seconds, for one thread to add to."""

    def __init__(self, memory: memoryview | None = None) -> None:
        """It counts in `memory`, if that is given, and goes on from what is there."""
        size = 8 * (len(_BOUNDS_S) + 2)
        memory = memory or memoryview(bytearray(size))
        self._total_s, self.counts = memory[:8].cast("d"), memory[8:size].cast("q")

    @staticmethod
    def joined(parts: Sequence["Durations"]) -> "Durations":
        whole = Durations()
        whole._total_s[0] = sum(part.total_s for part in parts)
        for bucket, counts in enumerate(zip(*(part.counts for part in parts), strict=True)):
            whole.counts[bucket] = sum(counts)
        return whole

    @property
    def total_s(self) -> float:
        return self._total_s[0]

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BOUNDS_S, seconds)] += 1
        self._total_s[0] += seconds

    def quantile_s(self, share: float, earlier_counts: list[int]) -> float | None:
        """The upper bound of the bucket that holds a quantile of what was observed since."""
        running = list(accumulate(now - then for now, then in zip(self.counts, earlier_counts, strict=True)))
        if not running[-1]:
            return None
        return _BOUNDS_S[min(bisect_left(running, share * running[-1]), len(_BOUNDS_S) - 1)]


Source = Durations | Callable[[], float | Durations]


class _Reading(Collector):
    def __init__(self, name: str, meaning: str, source: Source) -> None:
        self._name, self._meaning, self._source = f"helios_{name}", meaning, source

    def collect(self) -> Iterator[Metric]:
        value = self._source() if callable(self._source) else self._source
        if isinstance(value, Durations):
            buckets = list(zip([*map(str, _BOUNDS_S), "+Inf"], accumulate(value.counts), strict=True))
            yield HistogramMetricFamily(self._name, self._meaning, buckets, value.total_s)
        else:
            yield _family_of(self._name)(self._name, self._meaning, value)


def expose(name: str, meaning: str, source: Source) -> None:
    """A name that ends in `_total` is a counter."""
    REGISTRY.register(_Reading(name, meaning, source))


class _Readings(Collector):
    def __init__(
        self, name: str, meaning: str, label: str, source: Callable[[], Mapping[str, float]]
    ) -> None:
        self._name, self._meaning, self._label, self._source = f"helios_{name}", meaning, label, source

    def collect(self) -> Iterator[Metric]:
        family = _family_of(self._name)(self._name, self._meaning, labels=[self._label])
        for each, value in self._source().items():
            family.add_metric([each], value)
        yield family


def expose_each(name: str, meaning: str, label: str, source: Callable[[], Mapping[str, float]]) -> None:
    """One value for each of a label's."""
    REGISTRY.register(_Readings(name, meaning, label, source))


def _family_of(name: str) -> type[CounterMetricFamily | GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
