"""Reads Parquet files, Arrow files (Feather) and Arrow streams."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from helios.files.cells.values import as_text
from helios.files.rows import Heading, Rows, Wanted
from helios.files.sources import Source, reading, seekable

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_MAX_ROWS = 128 << 10
_BLOCK_BYTES = 4 << 20


def is_columnar(source: Source) -> bool:
    return source.head.startswith((_PARQUET + b"\x15", _ARROW_FILE, _ARROW_STREAM))


def read_columnar(source: Source, wanted: Wanted) -> Iterator[Rows]:
    with reading(source.name):
        if source.head.startswith(_ARROW_STREAM):
            stream = pa.ipc.open_stream(source.stream)
            yield from _rows(stream, *_plan(stream.schema, wanted))
            return
        with seekable(source.stream) as file:
            if source.head.startswith(_ARROW_FILE):
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
                yield from _rows(batches, *_plan(reader.schema, wanted))
            else:
                yield from _parquet_rows(pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False), wanted)


def _plan(schema: pa.Schema, wanted: Wanted) -> tuple[Heading, dict[int, int]]:
    heading = Heading(tuple(schema.empty_table().flatten().column_names))
    return heading, {at: at for at in wanted(heading)}


def _parquet_rows(file: pq.ParquetFile, wanted: Wanted) -> Iterator[Rows]:
    heading, places = _plan(file.schema_arrow, wanted)
    columns = None
    # Parquet selects by name, and a dot in one stands for a nested field.
    if len(set(heading.names)) == len(heading.names) and not any("." in name for name in heading.names):
        columns = [heading.names[at] for at in sorted(places)]
        places = {at: place for place, at in enumerate(sorted(places))}
    if not file.num_row_groups:
        return
    first = file.metadata.row_group(0)
    # Encoded sizes say little about memory, so count values: a vector has many in a row.
    values = sum(first.column(at).num_values for at in range(first.num_columns))
    row_bytes = 8 * max(1, values // max(1, first.num_rows))
    size = max(1, min(_MAX_ROWS, _BLOCK_BYTES // row_bytes))
    # A group at a time: across groups, Arrow cannot read a dictionary that is nested in a list or a struct.
    batches = (
        batch
        for at in range(file.num_row_groups)
        for batch in file.iter_batches(size, row_groups=[at], columns=columns, use_threads=False)
    )
    yield from _rows(batches, heading, places)


def _rows(batches: Iterable[pa.RecordBatch], heading: Heading, places: dict[int, int]) -> Iterator[Rows]:
    """`places` says where in a batch each wanted column of the heading is."""
    number = 1
    for batch in batches:
        batch.validate(full=True)  # a damaged file must not send Arrow's kernels out of bounds
        size = max(1, min(_MAX_ROWS, len(batch) * _BLOCK_BYTES // max(1, batch.nbytes)))
        for start in range(0, len(batch), size):
            table = pa.Table.from_batches([batch.slice(start, size)]).flatten()
            columns = {at: plain_column(table.column(place)) for at, place in places.items()}
            yield _block(heading, columns, np.arange(number, number + len(table)))
            number += len(table)


def _block(heading: Heading, columns: dict[int, pa.Array], numbers: np.ndarray) -> Rows:
    def text(row: int) -> str:
        cells = ((heading.names[at], as_text(columns[at][row : row + 1])[0]) for at in sorted(columns))
        return ", ".join(f"{name}={cell}" for name, cell in cells)

    return Rows(heading, columns, numbers, text)


def plain_column(column: pa.ChunkedArray) -> pa.Array:
    """One of the few Arrow types that the cell readers know, where the column has another form of it."""
    cells = column.combine_chunks()
    if isinstance(cells, pa.ExtensionArray):
        if cells.type.extension_name == "arrow.uuid":  # Arrow would cast its raw bytes
            return pa.array(
                [None if value is None else str(value) for value in cells.to_pylist()], pa.string()
            )
        cells = cells.storage
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if kind in (pa.large_string(), pa.string_view(), pa.null()) or pa.types.is_decimal(kind):
        return cells.cast(pa.string())
    return cells.cast(pa.binary()) if kind in (pa.large_binary(), pa.binary_view()) else cells
