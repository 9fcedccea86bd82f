"""What each internal topic carries. A message is a list of these sections."""

from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct, field

from helios import limits
from helios.query.model import ReservoirSpec
from helios.updates.batches import BEFORE_ALL_US, EdgeBatch, NameBatch, VertexBatch
from helios.wire.catalog import Catalog
from helios.wire.envelope import FILTERS_VERSION, SAMPLERS_VERSION, SOURCES_VERSION, Decoder, encode

Shards = Annotated[int, Meta(ge=1, le=limits.MAX_SHARDS)]
Bucket = Annotated[int, Meta(ge=0, le=1 << 16)]


class Wants(Struct, tag="wants"):
    """Changes to subscription counts. `helios.kernels.subscriptions` lays out the pairs."""

    generation: int
    level: Annotated[int, Meta(ge=1, le=limits.MAX_HOPS)]
    shards: Shards
    pairs: np.ndarray
    born_ms: int = 0
    """When the oldest update behind this reached the log, or 0. Only metrics read it."""


class Tick(Struct, tag="tick"):
    clock_us: Annotated[int, Meta(ge=BEFORE_ALL_US, le=-BEFORE_ALL_US)]


class TakeCheckpoint(Struct, tag="checkpoint"):
    pass


class Open(Struct, tag="open"):
    """A partition's note to itself: the generation now covers the keys below this bucket."""

    generation: int
    bucket: Bucket


class Resend(Struct, tag="resend"):
    """An empty replica's request for its shard's rows, from this bucket on."""

    request: str
    shards: Shards
    shard: Annotated[int, Meta(ge=0, lt=limits.MAX_SHARDS)]
    bucket: Bucket = 0


class Settled(Struct, tag="settled"):
    """Routing's note to its own partition: the times that it gave some state edges or vertices."""

    number: int
    """Counts the partition's notes, from 1."""
    input: str
    """The Kafka partition that the records came from."""
    keys: np.ndarray
    own_us: np.ndarray
    given_us: np.ndarray
    is_lasting: bool
    forget_before_us: int


class RowRun(Struct, tag="rows"):
    """Whole rows, patches and evictions, each of another row."""

    generation: int
    words: np.ndarray
    born_ms: int = 0


class Resent(Struct, tag="resent"):
    """Follows each range of a resend."""

    request: str
    partition: int
    is_last: bool
    lost_below: int
    """Generations below this were left out, having lost their subscriptions."""


class Chunk(Struct, tag="chunk"):
    checkpoint: str
    index: int
    data: np.ndarray


class Manifest(Struct, frozen=True):
    """A whole checkpoint. It is committed with the last chunk."""

    id: str
    first_offset: int
    chunks: int
    history_offset: int
    wants_offset: int
    settled_catalog: int
    """The catalog version for which its tables are whole, or 0 during a backfill."""


class EdgeArrivals(Struct, frozen=True):
    newest_us: int
    """The greatest time of any edge of the type."""
    last_us: int
    clock_us: int
    """When the last one came, and the graph's clock then."""


class Arrivals(Struct):
    """How old updates were when they reached their partition."""

    expired: int = 0
    """Those that were past their type's `ttl`."""
    last_expired_us: dict[str, int] = {}
    last_live_us: dict[str, int] = {}
    edges: dict[str, EdgeArrivals] = {}
    """For every edge type, since a query with a window may be installed later."""


class SourceProgress(Struct):
    """Of the partitions of a source's topic that one logical partition reads."""

    topic_id: str = ""
    offsets: dict[int, int] = {}
    rejected: int = 0
    rejected_in_a_row: int = 0
    lost: int = 0
    """Offsets that were gone before they were read."""
    last_loss: str = ""
    last_loss_us: int = 0


class Report(Struct, kw_only=True):
    """What a partition commits beside its offsets. The coordinator acts on nothing else."""

    newest_us: int = BEFORE_ALL_US
    clock_us: int = BEFORE_ALL_US
    expiring: tuple[int, int] | None = None
    """A later time, and the key up to which the tables already stand at it."""
    opened: list[int] = []
    refused: dict[int, str] = {}
    """Generations that cannot be built, and why."""
    lost_below: int = 0
    """Generations below this have lost their subscriptions here."""
    filling: list[ReservoirSpec] | None = None
    """The tables that a backfill has yet to fill, or None if there is no backfill."""
    checkpoints: list[Manifest] = []
    """The last two, oldest first."""
    unsaved_bytes: int = 0
    state_bytes: int = 0
    updates: int = 0
    rejected: int = 0
    arrivals: Arrivals = field(default_factory=Arrivals)
    set_aside: list[int] = []
    """Offsets of `history` that were damaged when first read, so that nothing was taken from them."""
    passed_on: dict[str, dict[int, int]] = {}
    """For an edge type and an end that was needed once: the offset below which that end has its copies."""
    sources: dict[str, SourceProgress] = {}
    """By `Source.key`."""
    settled: int = 0
    """The number of the last `Settled` that it wrote."""

    @property
    def format_version(self) -> int:
        if self.sources or self.settled:
            return SOURCES_VERSION
        return FILTERS_VERSION if any(spec.is_filtered for spec in self.filling or ()) else SAMPLERS_VERSION


Placed = EdgeBatch | VertexBatch | NameBatch
WantsSection = Wants | Tick | TakeCheckpoint | Open | Resend | Settled

decode_updates: Decoder[list[EdgeBatch | VertexBatch]] = Decoder(
    list[EdgeBatch | VertexBatch], "a column batch"
)
decode_history: Decoder[list[Placed | Catalog]] = Decoder(list[Placed | Catalog], "a history record")
decode_wants: Decoder[list[WantsSection]] = Decoder(list[WantsSection], "a wants record")
decode_samples: Decoder[list[RowRun | Resent]] = Decoder(list[RowRun | Resent], "a samples record")
decode_chunk: Decoder[Chunk] = Decoder(Chunk, "a checkpoint chunk")
decode_catalog: Decoder[Catalog] = Decoder(Catalog, "the catalog")
decode_report: Decoder[Report] = Decoder(Report, "a partition's progress")


def pack(sections: Iterable[tuple[object, int]], max_bytes: int, version: int = 1) -> Iterator[bytes]:
    """Encodes sections, each given with its size, into as few messages as keep to about `max_bytes`."""
    waiting: list[object] = []
    total = 0
    for section, size in sections:
        if waiting and total + size > max_bytes:
            yield encode(waiting, version)
            waiting, total = [], 0
        waiting.append(section)
        total += size + 100
    if waiting:
        yield encode(waiting, version)
