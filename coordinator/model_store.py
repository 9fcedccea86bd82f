"""Keeps the topic `models`: adds files to it, and trims those that no version needs."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from helios.cluster import topics
from helios.cluster.model_files import StoredFile, read_model_file, write_model_file
from helios.errors import CorruptData
from helios.log.interface import Log
from helios.wire.catalog import Catalog

_GRACE_S = 30.0  # for a worker that has not heard yet that a version is retired
_SPARE_RECORDS = 64


class ModelStore:
    """One thread may trim while others install."""

    def __init__(self, log: Log, catalog: Callable[[], Catalog]) -> None:
        self._log, self._catalog = log, catalog
        self._lock = threading.Lock()
        self._kept: list[int] = []
        self._unneeded_since: deque[tuple[float, int]] = deque()
        self._trimmed = self._last_end = 0
        self._moved: StoredFile | None = None

    @contextmanager
    def keeping(self, catalog: Catalog) -> Iterator[None]:
        """For an install. Until it ends, nothing that this catalog needs or that is written meanwhile is trimmed."""
        offset = min([self._last_end, *(version.offsets[0] for version in catalog.model_versions)])
        with self._lock:
            self._kept.append(offset)
        try:
            yield
        finally:
            with self._lock:
                self._kept.remove(offset)

    def trim(self, now_s: float) -> None:
        # In this order, since a file is written, then named by the catalog, and only then no longer kept.
        self._last_end = self._end()
        with self._lock:
            kept = list(self._kept)
        first = min(
            [self._last_end, *kept, *(version.offsets[0] for version in self._catalog().model_versions)]
        )
        marks = self._unneeded_since
        marks.append((now_s, first))
        while len(marks) > 1 and now_s - marks[1][0] >= _GRACE_S:
            marks.popleft()
        before = min(offset for _, offset in marks)
        if now_s - marks[0][0] >= _GRACE_S and before > self._trimmed:
            self._log.trim(topics.MODELS, before)
            self._trimmed = before

    def moved_file(self) -> StoredFile | None:
        """Only a topic's start can be trimmed. So a file with much waste behind it is written again at the end.

        The caller points the catalog at the copy.
        """
        versions, end = self._catalog().model_versions, self._end()
        if not versions or self._kept:
            return None
        oldest = min(versions, key=lambda version: version.offsets)
        if self._moved and self._moved[0] == oldest.digest and self._moved[2] > oldest.offsets:
            return self._moved
        needed = sum(last - first for first, last in {version.offsets for version in versions})
        if end - oldest.offsets[0] > 2 * needed + _SPARE_RECORDS:
            with suppress(CorruptData):  # which its workers report
                self._moved = write_model_file(self._log, read_model_file(self._log, oldest))
                return self._moved
        return None

    def _end(self) -> int:
        return self._log.ends([topics.MODELS])[topics.MODELS]
