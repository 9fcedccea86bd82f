"""Tells a file's format from its content, and starts the reader for it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

from helios.files.formats.columnar import is_columnar, read_columnar
from helios.files.formats.delimited import DelimitedText
from helios.files.formats.json_lines import FlatRows, as_utf8, holds_update_records, is_json
from helios.files.rows import Notify, Rows, Wanted, once
from helios.files.settings import Settings
from helios.files.sources import Source
from helios.files.text import text_blocks


@dataclass(frozen=True)
class Table:
    read: Callable[[Wanted], Iterator[Rows]]
    points_may_group: bool = False
    """Whether 1.234 may be a thousand and more, as in the locales that put semicolons between cells."""


@dataclass(frozen=True)
class UpdateRecords:
    blocks: Iterator[bytes]


def place_word(source: Source) -> str:
    return "row" if is_columnar(source) else "line"


def open_content(
    source: Source, settings: Settings, known: Callable[[str], bool], notify: Notify
) -> Table | UpdateRecords:
    """`known` tells the names that a header could hold."""
    if is_columnar(source):
        return Table(partial(read_columnar, source))
    blocks = text_blocks(source, settings.encoding)
    if not (first := next(blocks, b"")):
        return Table(lambda _: iter(()))
    blocks = chain([first], blocks)
    if not is_json(source.name, first):
        text = DelimitedText(blocks, settings, known, notify)
        return Table(text.read, bool(text.dialect and text.dialect.delimiter == ";"))
    blocks = map(partial(as_utf8, notify=once(notify)), blocks)
    if holds_update_records(first):
        return UpdateRecords(blocks)
    return Table(lambda wanted: FlatRows(wanted).read(blocks))
