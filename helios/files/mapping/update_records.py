"""Reads JSON Lines whose objects are update records, each of which names its own type."""

from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from helios.errors import InvalidInput
from helios.files.cells.times import with_unit_flag
from helios.files.formats.json_lines import numbered_lines
from helios.files.mapping.convert import NO_TIMES_NOTICE, Job, ask_for_time, needs_time
from helios.files.rows import BadRow, Notify
from helios.files.text import readable
from helios.updates.batches import Batch, EdgeBatch
from helios.updates.records import decode_records
from helios.updates.times import EARLIEST_US

_NO_TIME_US = EARLIEST_US + 1  # marks the records that came without a time


def read_update_records(
    name: str, blocks: Iterable[bytes], job: Job, notify: Notify
) -> Iterator[Batch | BadRow]:
    settings = job.settings
    if settings.columns or settings.map:
        raise InvalidInput(
            f"{name} holds update records, which name their own fields; drop --columns and --map"
        )
    schema = replace(job.schema, time_unit=settings.time_unit or job.schema.time_unit)
    missing_us = _NO_TIME_US if job.stand_in_us is None else job.stand_in_us
    for _, lines, numbers in numbered_lines(blocks):
        raws = lines.to_pylist()
        batches, refused = decode_records(schema, raws, job.now_us, np.full(len(raws), missing_us))
        refused = sorted(refused)
        if refused and not settings.skip_bad_rows:
            good = raws[: refused[0][0]]
            batches, _ = decode_records(schema, good, job.now_us, np.full(len(good), missing_us))
        yield from [_timed(name, batch, job, notify) for batch in batches]
        for at, reason in refused:
            yield BadRow(int(numbers[at]), "", with_unit_flag(reason), readable(raws[at]).strip())


def _timed(name: str, batch: Batch, job: Job, notify: Notify) -> Batch:
    kind = job.schema.edges[batch.edge] if isinstance(batch, EdgeBatch) else job.schema.vertices[batch.vertex]
    asked_for = job.settings.edge or job.settings.vertex
    if asked_for and asked_for != kind.name:
        notify(f"update records name their own types, so those of {kind.name} were loaded too")
    if not (untimed := batch.time_us == _NO_TIME_US).any():
        return batch
    if needs_time(kind):
        raise InvalidInput(f"{name}: in some records {ask_for_time(kind)}")
    notify(f"in some records {NO_TIMES_NOTICE}")
    return replace(batch, time_us=np.where(untimed, 0, batch.time_us))
