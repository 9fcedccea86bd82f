"""Random records of edges that change, and a plain dict that says what is left of them."""

import functools

import numpy as np

from helios.graph_file import parse_graph_file
from helios.query.model import ReservoirSpec
from helios.schema.model import SOURCE
from helios.tables.entries import pack_entries, ranking_for
from helios.updates.batches import BEFORE_ALL_US, Column, EdgeBatch

TTL_US = 1_000_000
KINDS = {
    "state": 'kind = "state"',
    "state with ttl": 'kind = "state"\nttl = "1s"\nfeatures = { z = "int64" }',
    "event": 'ttl = "1s"',
    "event with features": 'ttl = "1s"\nfeatures = { z = "int64" }',
    "event with int id": 'ttl = "1s"\nid = "int"',
    "event with string id": 'ttl = "1s"\nid = "string"\nfeatures = { z = "int64" }',
}
WEIGHTS = np.array([1, 1, 2.5, 0.1, 0, -3, 1e-45, 3e38], np.float32)
EXTREME_KEYS = np.array([-(2**63), 2**63 - 1, -1, 2**40, 2**62])


@functools.cache
def schema_of(settings):
    text = f'[graph]\nname = "g"\n[vertices.V]\n[edges.E]\nfrom = "V"\nto = "V"\n{settings}'
    return parse_graph_file(text).schema


def spec_of(strategy="Random", size=3):
    return ReservoirSpec("E", SOURCE, strategy, TTL_US // 4 if strategy == "TimeDecay" else 0, size)


def batch_of(src, dst, time_us, weight=1.0, deleted=None):
    src, dst, time_us, weight = np.broadcast_arrays(np.atleast_1d(src), dst, time_us, weight)
    columns = (column.astype(np.int64) for column in (src, dst, time_us))
    mask = None if deleted is None else np.broadcast_to(deleted, src.shape).copy()
    return EdgeBatch("E", *columns, weight.astype(np.float32), deleted=mask, side=SOURCE)


def random_batch(random, edge, count, now_us, neighbors=300, id_bytes=2):
    """Skewed centers, and so few distinct values that repeats and ties are common."""
    dst = random.integers(0, neighbors, count) * 37
    dst = np.where(random.random(count) < 0.03, random.choice(EXTREME_KEYS, count), dst)
    batch = batch_of(
        random.geometric(0.5, count) - 2,
        dst,
        now_us - random.integers(0, 24, count) * (TTL_US // 20),
        random.choice(WEIGHTS, count),
        random.random(count) < random.choice([0, 0.3, 0.9]) if edge.kind == "state" else None,
    )
    if edge.id == "int":
        batch.ids = random.integers(-1, 1, count)
    if edge.id == "string":
        batch.ids = random.choice(np.array([b"a", b"\xc3\xa9" * (id_bytes // 2)]), count)
    for name in edge.features:
        present = random.random(count) < 0.7
        batch.features[name] = Column(random.choice([1, 256, -1], count) * present, present)
    return batch


class PlainEdges:
    def __init__(self, schema):
        self.schema, self.clock_us = schema, BEFORE_ALL_US
        self.records = {}  # (center, identity) -> (time, delete, weight, features, neighbor, edge ID)

    def add(self, batch):
        edge = self.schema.edges["E"]
        for row in range(len(batch)):
            delete = batch.deleted is not None and bool(batch.deleted[row])
            time_us, neighbor = int(batch.time_us[row]), int(batch.dst[row])
            weight = 0.0 if delete else float(batch.weight[row])
            sent = {
                name: column.values[row].tobytes()
                for name, column in batch.features.items()
                if column.present[row] and not delete
            }
            features = tuple(sent.get(name, b"") for name in ("a", "z"))
            edge_id = None if batch.ids is None else batch.ids[row].item()
            identity = () if edge.kind == "state" else (time_us, edge_id if edge.id else (weight, features))
            key = int(batch.src[row]), neighbor, identity
            record = time_us, delete, weight, features, neighbor, edge_id
            self.records[key] = max(self.records.get(key, record), record)

    def advance(self, clock_us):
        self.clock_us = max(self.clock_us, clock_us)
        if self.schema.edges["E"].ttl_us:
            self.records = {
                key: kept for key, kept in self.records.items() if kept[0] > self.clock_us - TTL_US
            }

    def packed(self, spec, id_words=1):
        """The ranking, and the centers, entries (a row each) and deletes of all the records."""
        edge, ranking = self.schema.edges["E"], ranking_for(self.schema, spec, id_words)
        if not self.records:
            return ranking, np.zeros(0, np.int64), np.zeros((0, ranking.stride), np.int64), np.zeros(0, bool)
        time_us, deleted, weight, features, dst, ids = zip(*self.records.values(), strict=True)
        batch = batch_of([key[0] for key in self.records], dst, time_us, weight, deleted)
        batch.ids = np.array(ids) if edge.id else None
        for name in edge.features:
            values = [sent["az".index(name)] for sent in features]
            numbers = np.frombuffer(b"".join(value or bytes(8) for value in values), np.int64)
            batch.features[name] = Column(numbers, np.array([bool(value) for value in values]))
        centers, entries = pack_entries(edge, ranking, batch, SOURCE)
        return ranking, centers, entries.reshape(-1, ranking.stride), batch.deleted
