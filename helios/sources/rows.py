"""What a source's records say, between decoding them and checking their fields."""

from typing import NamedTuple

from helios.sources.formats import Fields


class Row(NamedTuple):
    """One record gives none, one, or for an edge that has moved, two."""

    fields: Fields
    is_delete: bool
    rule: int
    """One of `helios.kernels.tie_rules`."""
    time_us: int | None = None
    """For a row with no time among its fields. By default, Kafka's."""
