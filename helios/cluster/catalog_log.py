"""Reads the catalog from the log, and writes its new versions there."""

import logging
import time

from msgspec.structs import replace

from helios.cluster import topics
from helios.errors import CorruptData, Unavailable
from helios.log.interface import Fetched, Log
from helios.log.sqlite.damage import DamagedLog
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode, is_damaged
from helios.wire.messages import decode_catalog

_CATCH_UP_S = 30
_logger = logging.getLogger("helios.catalog")


class DamagedCatalog(DamagedLog):
    """The newest record may have been a newer version than any that can be read."""


def newest_catalog(known: Catalog | None, fetched: Fetched) -> Catalog | None:
    for value in reversed(fetched.values):
        try:
            catalog = decode_catalog(value)
        except CorruptData as error:
            _logger.warning("skipped a record of the catalog topic: %s", error)
        else:
            return known if known and known.version >= catalog.version else catalog
    return known


class CatalogReader:
    """For one thread."""

    def __init__(self, log: Log) -> None:
        self._log, self._reader = log, log.reader()
        self._position: int | None = None
        self._catalog: Catalog | None = None
        self._damaged_at: int | None = None

    def latest(self) -> Catalog | None:
        """The newest version that was committed before the call, or None if the graph does not exist yet."""
        if self._position is None:
            if not self._log.partitions(topics.CATALOG.topic):
                return None
            self._position = self._log.starts([topics.CATALOG])[topics.CATALOG]
            self._reader.seek(topics.CATALOG, self._position)
        end, deadline = self._log.ends([topics.CATALOG])[topics.CATALOG], time.monotonic() + _CATCH_UP_S
        while self._position < end:
            if time.monotonic() > deadline:
                raise Unavailable("the catalog cannot be read to its end: a transaction on it is undecided")
            for fetched in self._reader.poll(8 << 20, 0.1).values():
                self._catalog, self._position = newest_catalog(self._catalog, fetched), fetched.position
                for offset, value in zip(fetched.offsets, fetched.values, strict=True):
                    if is_damaged(value):
                        self._damaged_at = offset
                    elif self._damaged_at is not None and _is_catalog(value):
                        self._damaged_at = None
        if self._damaged_at is not None:  # with an older version, or none, generation IDs would be used again
            raise DamagedCatalog(
                f"the newest record of the catalog, at offset {self._damaged_at}, is damaged; restore a backup"
            )
        return self._catalog

    def close(self) -> None:
        self._reader.close()


def _is_catalog(value: bytes) -> bool:
    try:
        decode_catalog(value)
    except CorruptData:
        return False
    return True


def publish_catalog(log: Log, edited: Catalog) -> Catalog:
    """Appends the next version. Each partition gets it in `history` too, which fixes its place among updates."""
    catalog = replace(edited, version=edited.version + 1)
    topics.create_samples(log, catalog.layouts)
    in_history = encode([catalog], catalog.format_version)
    outputs = [(address, in_history) for address in topics.every(topics.HISTORY, catalog.schema.partitions)]
    log.append([*outputs, (topics.CATALOG, encode(catalog, catalog.format_version))])
    return catalog
