"""Notices updates that are already past their `ttl` or a hop's window, which are accepted and never show."""

import numpy as np

from helios.schema.model import Schema
from helios.updates.batches import Batch, EdgeBatch
from helios.wire.messages import Arrivals, EdgeArrivals


def note_arrivals(arrivals: Arrivals, schema: Schema, batch: Batch, clock_us: int, now_us: int) -> None:
    if schema.clock == "wall":  # the next tick will say so
        clock_us = max(clock_us, now_us)
    if isinstance(batch, EdgeBatch):
        newest_us = batch.time_us.item(batch.time_us.argmax())
        if before := arrivals.edges.get(batch.edge):
            newest_us = max(newest_us, before.newest_us)
        arrivals.edges[batch.edge] = EdgeArrivals(newest_us, now_us, clock_us)
        kind, ttl_us = f"{batch.edge} edges", schema.edges[batch.edge].ttl_us
    else:
        kind, ttl_us = f"{batch.vertex} vertices", schema.vertices[batch.vertex].ttl_us
    if ttl_us is None:
        return
    expired = int(np.count_nonzero(batch.time_us <= clock_us - ttl_us))
    arrivals.expired += expired
    if expired:
        arrivals.last_expired_us[kind] = now_us
    if expired < len(batch):
        arrivals.last_live_us[kind] = now_us
