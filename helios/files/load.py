"""Streams files as checked batches: the reading half of `helios load`, `Client.load` and `Graph.load`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NoReturn

import pyarrow as pa

from helios.errors import InvalidInput
from helios.files.cells.times import TimeReader
from helios.files.cells.values import Ambiguous
from helios.files.formats.detection import UpdateRecords, open_content, place_word
from helios.files.mapping.convert import Converter, Job
from helios.files.mapping.layout import header_names
from helios.files.mapping.update_records import read_update_records
from helios.files.options import FilePath, LoadOptions, LoadProgress, LoadResult
from helios.files.refused import RefusedRows
from helios.files.rows import BadRow, Notify
from helios.files.settings import Settings, check_options
from helios.files.sources import Source, find_files, open_sources, size_on_disk
from helios.schema.model import EdgeType, Schema, VertexType
from helios.updates import names
from helios.updates.batches import Batch, split, take
from helios.updates.times import now_us, time_text

MAX_BATCH_ROWS = 250_000
MAX_BATCH_BYTES = 8 << 20
_MAX_NOTICES = 50


class Load:
    """Iterate once, and write each batch before asking for the next: errors count it as loaded."""

    def __init__(
        self,
        paths: FilePath | Sequence[FilePath],
        schema: Schema,
        options: LoadOptions,
        on_progress: Callable[[LoadProgress], None] | None = None,
    ) -> None:
        settings, now = check_options(options), now_us()
        self._job = Job(schema, settings, now, _stand_in_time(schema, settings, now))
        self._kind: EdgeType | VertexType | None = None
        if settings.edge is not None:
            self._kind = schema.edge(settings.edge)
        elif settings.vertex is not None:
            self._kind = schema.vertex(settings.vertex)
        self._paths = find_files(paths)
        self._refused_rows = RefusedRows(settings.refused_rows, self._paths)
        self._stamps_now = self._job.stand_in_us == now
        self._on_progress = on_progress
        self._loaded = self._refused = 0
        self._notices: dict[str, list[str]] = {}

    @property
    def result(self) -> LoadResult:
        notices = []
        for notice, files in self._notices.items():
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            notices.append(f"{files[0]}{more}: {notice}")
        return LoadResult(self._loaded, self._refused, notices, self._refused_rows.path)

    def __iter__(self) -> Iterator[Batch]:
        sizes = [size_on_disk(path) for path in self._paths]
        total = None if None in sizes else sum(filter(None, sizes))
        done = 0
        try:
            with closing(self._refused_rows):
                for path, size in zip(self._paths, sizes, strict=True):
                    for source in open_sources(path):
                        for batch in self._batches(source):
                            yield batch
                            self._loaded += len(batch)
                            self._report(source.name, done + source.done_bytes(), total)
                    done += size or 0
                    self._report(path, done, total)
        except InvalidInput as error:
            raise InvalidInput(f"{str(error).rstrip('.')}. {self._what_was_loaded()}") from None

    def _batches(self, source: Source) -> Iterator[Batch]:
        seen = False
        for outcome in self._outcomes(source, partial(self._notify, source.name)):
            seen = True
            if not isinstance(outcome, BadRow):
                for start in range(0, len(outcome), MAX_BATCH_ROWS):
                    part = take(outcome, slice(start, start + MAX_BATCH_ROWS))
                    yield from split(part, MAX_BATCH_BYTES)
            elif self._job.settings.skip_bad_rows:
                self._refused_rows.add(source.name, outcome)
                self._refused += 1
            else:
                raise InvalidInput(
                    f"{source.name} {outcome.described(place_word(source))}. "
                    "To go on past bad rows, pass --skip-bad-rows."
                )
        if not seen:
            self._notify(source.name, "there are no rows")

    def _outcomes(self, source: Source, notify: Notify) -> Iterator[Batch | BadRow]:
        settings = self._job.settings
        known = header_names(self._kind, settings) if self._kind else set()
        content = open_content(
            source, settings, lambda n: names.is_usual(n) or names.folded(n) in known, notify
        )
        if isinstance(content, UpdateRecords):
            yield from read_update_records(source.name, content.blocks, self._job, notify)
            return
        kind = self._kind or self._ask_for_type(source.name)
        converter = Converter(
            self._job, kind, source.name, place_word(source), notify, content.points_may_group
        )
        for rows in content.read(converter.wanted):
            yield from converter.convert(rows)
        for notice in converter.notices():
            notify(notice)

    def _ask_for_type(self, name: str) -> NoReturn:
        schema = self._job.schema
        choices = [f"--edge {edge}" for edge in schema.edges]
        choices += [f"--vertex {vertex}" for vertex in schema.vertices]
        raise InvalidInput(f"say what {name} holds, with one of: {', '.join(choices)}")

    def _notify(self, name: str, notice: str) -> None:
        """Files that give the same notice share it."""
        if notice in self._notices or len(self._notices) < _MAX_NOTICES:
            files = self._notices.setdefault(notice, [])
            if not files or files[-1] != name:
                files.append(name)

    def _report(self, name: str, done_bytes: int, total_bytes: int | None) -> None:
        if self._on_progress:
            self._on_progress(LoadProgress(name, self._loaded, self._refused, done_bytes, total_bytes))

    def _what_was_loaded(self) -> str:
        if not self._loaded:
            return "Nothing was loaded."
        rows = "1 row before it was" if self._loaded == 1 else f"{self._loaded:,} rows before it were"
        if isinstance(self._kind, EdgeType) and self._kind.kind == "event" and self._stamps_now:
            return f"{rows} loaded. To repeat none, run it again with --time {time_text(self._job.now_us)}."
        return f"{rows} loaded. It is safe to run the whole load again."


def _stand_in_time(schema: Schema, settings: Settings, now: int) -> int | None:
    if settings.time is None:
        return None
    text = str(settings.time).strip()
    if text.lower() == "now":
        return now
    reader = TimeReader(
        settings.time_unit or schema.time_unit, now, schema.max_future_us, settings, lambda _: None
    )
    try:
        cells = reader.read(pa.array([text]), ".")
    except Ambiguous as error:
        raise InvalidInput(f"--time: {error.reason}") from None
    for fault in cells.faults:
        if fault.rows[0]:
            raise InvalidInput(f"--time: {fault.reason(0)}")
    if cells.missing[0]:
        raise InvalidInput("--time takes 0, now, a number or a date")
    return int(cells.values[0])
