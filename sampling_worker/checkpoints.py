"""Cuts a partition's state into chunks for the log, and puts them together again."""

from collections.abc import Iterable

import numpy as np

from helios.cluster import topics
from helios.errors import CorruptData
from helios.log.interface import Address, Output
from helios.wire.envelope import SAMPLERS_VERSION, SOURCES_VERSION, Decoder, encode
from helios.wire.messages import Chunk, Manifest, decode_chunk
from sampling_worker.partition.state import Partition, SavedPartition

_decode_partition: Decoder[SavedPartition] = Decoder(SavedPartition, "a checkpoint")


class CheckpointWriter:
    """Takes its copy at once, and hands out a few chunks a step, so that sampling goes on in between."""

    def __init__(
        self,
        partition: Partition,
        history_offset: int,
        wants_offset: int,
        first_offset: int,
        chunk_bytes: int,
    ) -> None:
        self._address = Address(topics.CHECKPOINTS, partition.number)
        version = max(
            SOURCES_VERSION if partition.ties.notes else SAMPLERS_VERSION, partition.catalog.format_version
        )
        self._data = np.frombuffer(encode(partition.save(), version), np.uint8)
        self._chunk_bytes, self._written = chunk_bytes, 0
        self.manifest = Manifest(
            # Unique, because a checkpoint that was begun has moved the topic's end.
            id=f"{first_offset}-{history_offset}-{wants_offset}",
            first_offset=first_offset,
            chunks=-(-len(self._data) // chunk_bytes),
            history_offset=history_offset,
            wants_offset=wants_offset,
            settled_catalog=0 if partition.state.backfill else partition.catalog.version,
        )

    @property
    def done(self) -> bool:
        return self._written == self.manifest.chunks

    def next_chunks(self, count: int) -> list[Output]:
        first, self._written = self._written, min(self._written + count, self.manifest.chunks)
        size = self._chunk_bytes
        return [
            (self._address, encode(Chunk(self.manifest.id, index, self._data[index * size :][:size])))
            for index in range(first, self._written)
        ]


class CheckpointAssembler:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._data, self._chunks = bytearray(), 0

    @property
    def done(self) -> bool:
        return self._chunks == self._manifest.chunks

    def add(self, values: Iterable[bytes]) -> None:
        for value in values:
            try:
                chunk = decode_chunk(value)
            except CorruptData:
                continue  # if it was one of ours, the checkpoint stays incomplete
            if (chunk.checkpoint, chunk.index) == (self._manifest.id, self._chunks):
                self._data += chunk.data.data
                self._chunks += 1

    def saved(self) -> SavedPartition:
        if not self.done:
            raise CorruptData(f"chunk {self._chunks + 1} of {self._manifest.chunks} is missing or damaged")
        data, self._data = self._data, bytearray()
        return _decode_partition(data)  # type: ignore[arg-type]
