"""A Kafka topic of the user's own that a graph reads, as the catalog stores it."""

from typing import Literal

from msgspec import Struct

from helios.schema.model import EdgeType, Schema, TimeUnit, VertexType

Format = Literal["json", "msgpack", "avro"]


class Source(Struct, frozen=True, kw_only=True):
    name: str
    topic: str
    edge: str | None = None
    vertex: str | None = None
    format: Format = "json"
    envelope: Literal["debezium"] | None = None
    map: dict[str, str] = {}
    """For a role or `features.<name>`, its dotted path in a record, or "-" if it is not to be read."""
    time_unit: TimeUnit | None = None
    start: Literal["earliest", "latest"] = "earliest"
    first_topic_id: str = ""
    first_offsets: tuple[int, ...] = ()
    """Where `start` was in each partition when the source was added. Any later partition is read from 0."""

    @property
    def key(self) -> str:
        """What its offsets are kept under. Any other edit applies to the records that are yet to be read."""
        return f"{self.name}:{self.topic}"

    def kind(self, schema: Schema) -> EdgeType | VertexType:
        return schema.edges[self.edge] if self.edge else schema.vertices[str(self.vertex)]
