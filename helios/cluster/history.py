"""What the readers of `history` share. Samplers and graph workers must agree on which records count."""

from helios.cluster import topics
from helios.errors import CorruptData
from helios.log.interface import Log
from helios.schema.model import Schema
from helios.updates.checks import check_placed
from helios.wire.catalog import Catalog
from helios.wire.messages import Placed, decode_history


def checked_sections(value: bytes, schema: Schema | None) -> list[Placed | Catalog]:
    """Raises `InvalidInput` if the record is to be left out whole. The schema is the last before it."""
    sections = decode_history(value)
    for section in sections:
        if not isinstance(section, Catalog):
            if schema is None:
                raise CorruptData("it stands before the graph's first catalog")
            check_placed(schema, section)
    return sections


def history_ends(log: Log, catalog: Catalog) -> list[int]:
    partitions = topics.every(topics.HISTORY, catalog.schema.partitions)
    ends = log.ends(partitions)
    return [ends[address] for address in partitions]
