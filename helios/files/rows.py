"""What every reader gives, whatever the format: a heading, then blocks of rows."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Heading:
    names: tuple[str, ...]
    """Empty texts where the file has no header."""
    first_row: tuple[str, ...] = ()

    @property
    def named(self) -> bool:
        return any(self.names)

    def label(self, position: int) -> str:
        name = self.names[position]
        if not name:
            return str(position + 1)
        return name if self.names.count(name) == 1 else f"{position + 1} ({name})"


@dataclass(frozen=True)
class BadRow:
    line: int
    column: str
    reason: str
    text: str

    def described(self, place_word: str) -> str:
        column = f", column {self.column}" if self.column else ""
        return f"{place_word} {self.line}{column}: {self.reason}"


@dataclass(frozen=True)
class Rows:
    heading: Heading
    columns: dict[int, pa.Array]
    """The wanted columns, by position."""
    lines: np.ndarray
    """The line on which each row starts; in Parquet and Arrow, its number."""
    text: Callable[[int], str]
    """A row as the file has it."""
    bad: list[BadRow] = field(default_factory=list)
    """Lines that could not be split into cells."""
    mixed: dict[int, np.ndarray] = field(default_factory=dict)
    """Where JSON of mixed types became text: the values as they were, in an array of objects."""

    def parts(self, size: int) -> Iterator["Rows"]:
        bad = self.bad
        for start in range(0, max(1, len(self.lines)), size):
            part = slice(start, start + size)
            next_line = self.lines[part.stop] if part.stop < len(self.lines) else np.inf
            yield Rows(
                self.heading,
                {at: cells[part] for at, cells in self.columns.items()},
                self.lines[part],
                partial(self._text_from, start),
                [row for row in bad if row.line < next_line],
                {at: values[part] for at, values in self.mixed.items()},
            )
            bad = [row for row in bad if row.line >= next_line]

    def _text_from(self, start: int, row: int) -> str:
        return self.text(start + row)


Wanted = Callable[[Heading], Collection[int]]
"""Asked by a reader once it knows the heading: which columns are needed?"""

Notify = Callable[[str], None]


def once(notify: Notify) -> Notify:
    """For notices that quote an example, which would otherwise come again with each block."""
    given: set[str] = set()

    def notify_once(notice: str) -> None:
        opening = " ".join(notice.split()[:2])
        if opening not in given:
            given.add(opening)
            notify(notice)

    return notify_once
