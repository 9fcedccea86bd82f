"""What a sampler's routing makes of some records of `updates`, with no log."""

from sampling_worker import routing
from sampling_worker.partition.ties import Ties


def route(catalog, address, fetched, now_us):
    """Gives the records for `history`, and those for `rejected`."""
    updates, rejections = routing.decode(catalog, address, fetched, now_us)
    Ties().settle(str(address.partition), catalog.schema, updates)
    return routing.placed(catalog, updates), rejections
