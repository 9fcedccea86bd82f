"""The tables of one partition, which follow the catalog."""

import numpy as np
from msgspec import Struct

from helios.query.model import ReservoirSpec
from helios.schema.model import Schema
from helios.tables.reservoirs import Reservoirs
from helios.tables.rows import Rows, RowTable
from helios.tables.tiers import TieredReservoirs
from helios.tables.vertices import VertexTable
from helios.wire.catalog import Catalog
from sampling_worker.partition.publisher import Publisher, TableName
from sampling_worker.partition.subscriptions import Subscriptions


class SavedSubscriptions(Struct):
    shards: int
    opened: int
    levels: dict[int, np.ndarray]


class SavedTables(Struct):
    vertices: dict[str, np.ndarray]
    reservoirs: list[tuple[ReservoirSpec, dict[str, np.ndarray]]]
    subscriptions: dict[int, SavedSubscriptions]


class Tables:
    """Vertex tables are always kept. A reservoir table lives while some generation uses it."""

    def __init__(self) -> None:
        self.vertices: dict[str, VertexTable] = {}
        self.reservoirs: dict[ReservoirSpec, Reservoirs] = {}
        self.subscriptions: dict[int, Subscriptions] = {}
        self.publishers: dict[int, Publisher] = {}

    @property
    def nbytes(self) -> int:
        return (
            sum(table.rows.nbytes for table in self.vertices.values())
            + sum(table.nbytes for table in self.reservoirs.values())
            + sum(table.nbytes for table in self.subscriptions.values())
        )

    def rows_of(self, name: TableName) -> RowTable:
        return (self.vertices[name] if isinstance(name, str) else self.reservoirs[name]).rows

    def follow(self, catalog: Catalog, lost_below: int) -> list[ReservoirSpec]:
        """Makes and drops tables to match a catalog. Gives the reservoir tables that are new."""
        schema = catalog.schema
        for name, kind in schema.vertices.items():
            self.vertices.setdefault(name, VertexTable(kind)).adopt(kind)
        specs = dict.fromkeys(
            spec for generation in catalog.generations for spec in generation.plan.reservoirs
        )
        new = [spec for spec in specs if spec not in self.reservoirs]
        self.reservoirs = {spec: self.reservoirs.get(spec) or new_reservoirs(schema, spec) for spec in specs}
        for table in self.reservoirs.values():
            table.adopt(schema)
        self.subscriptions = {
            id: table
            for id, table in self.subscriptions.items()
            if id >= lost_below and not catalog.is_retired(id)
        }
        self.publishers = {}
        for generation in catalog.generations:
            if generation.id >= lost_below:
                subscriptions = self.subscriptions.setdefault(generation.id, Subscriptions())
                if subscriptions.shards != generation.shards:
                    subscriptions.shards, subscriptions.levels = generation.shards, {}
                self.publishers[generation.id] = Publisher(schema, generation, subscriptions, self.rows_of)
        return new

    def save(self) -> SavedTables:
        return SavedTables(
            {name: table.rows.snapshot() for name, table in self.vertices.items()},
            [(spec, table.snapshot()) for spec, table in self.reservoirs.items()],
            {
                id: SavedSubscriptions(
                    table.shards,
                    table.opened,
                    {level: rows.snapshot() for level, rows in table.levels.items()},
                )
                for id, table in self.subscriptions.items()
            },
        )

    def restore(self, saved: SavedTables, catalog: Catalog, lost_below: int) -> None:
        for id, kept in saved.subscriptions.items():
            table = self.subscriptions[id] = Subscriptions()
            table.shards, table.opened = kept.shards, kept.opened
            for level, words in kept.levels.items():
                table.levels.setdefault(level, RowTable()).put(Rows.of(words))
        self.follow(catalog, lost_below)
        for name, words in saved.vertices.items():
            self.vertices[name].rows.put(Rows.of(words))
        for spec, arrays in saved.reservoirs:
            self.reservoirs[spec].restore(arrays)


def new_reservoirs(schema: Schema, spec: ReservoirSpec) -> Reservoirs:
    kind = TieredReservoirs if spec.needs_refills(schema.edges[spec.edge]) else Reservoirs
    return kind(schema, spec)
