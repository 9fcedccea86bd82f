"""What the columns of a file seem to hold, judged from its first rows."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from helios.files.cells import values as reading
from helios.files.cells.dates import DateReader
from helios.files.cells.values import Ambiguous, as_text, is_text, mask, matches
from helios.schema.model import IdKind, TimeUnit
from helios.updates.times import UNIT_NS

Content = Literal["whole", "fraction", "flag", "date", "vector", "text", "empty"]

_YEAR_1980_S, _YEAR_2100_S = 315_532_800, 4_102_444_800
_JUDGED_CELLS = 2000
_MOST = 0.9  # a few bad cells are the load's to report, and do not make a column text


@dataclass(frozen=True)
class Profile:
    cells: pa.Array
    """Those that are not empty."""
    content: Content
    typical: float = 0
    """The median of its numbers."""
    length: int = 0
    """Of a vector."""
    has_other_json: bool = False
    """Whether some of its texts stand for JSON values that are neither text nor an integer."""

    @property
    def is_number(self) -> bool:
        return self.content in ("whole", "fraction", "flag")

    @property
    def time_unit(self) -> TimeUnit | None:
        """The unit in which these numbers are recent times, if there is one."""
        fitting = (u for u, ns in UNIT_NS.items() if _YEAR_1980_S < self.typical * ns / 1e9 < _YEAR_2100_S)
        return next(fitting, None)

    @property
    def is_unique(self) -> bool:
        return len(pc.unique(as_text(self.cells))) == len(self.cells)

    @property
    def id_kind(self) -> IdKind:
        """Text that an int would not give back as typed, such as 007, makes a string ID."""
        if not is_text(self.cells):
            return "int" if self.content == "whole" and self._fits_int64() else "string"
        text = as_text(self.cells)
        # An ID that a spreadsheet rounded stays an int, so that the load refuses it.
        ints = matches(text, r"^(?:0|-?[1-9][0-9]*)(?:\.0)?$|^[1-9](?:[.,][0-9]+)?E\+[0-9]{2}$")
        return "int" if ints.all() and self._fits_int64() else "string"

    def _fits_int64(self) -> bool:
        text = as_text(self.cells)
        long = text.filter(matches(text, r"^-?[0-9]{19,}$"))
        return reading.plain_integers(long) is not None


def profile(cells: pa.Array) -> Profile:
    cells = cells.drop_null()
    if is_text(cells):
        cells = cells.filter(mask(pc.not_equal(as_text(cells), "")))
    if not len(cells):
        return Profile(cells, "empty")
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return Profile(cells, "date")
    if hasattr(cells, "value_lengths"):
        return _as_vector(cells, cells[:_JUDGED_CELLS])
    text = as_text(cells)
    if (whole := reading.plain_integers(text)) is not None and not pa.types.is_floating(cells.type):
        return Profile(cells, "whole", float(np.median(whole)))
    judged = text[:_JUDGED_CELLS]
    flags = pa.array(reading.TRUE_WORDS + reading.FALSE_WORDS)
    if mask(pc.is_in(pc.ascii_lower(judged), flags)).all():
        return Profile(cells, "flag")
    if (numbers := _numbers(judged)) is not None:
        fractions = pa.types.is_floating(cells.type) or matches(text, r"[0-9][.,eE]|\.[0-9]").any()
        return Profile(cells, "fraction" if fractions else "whole", float(np.median(numbers)))
    if _are_dates(judged):
        return Profile(cells, "date")
    return _as_vector(cells, reading.vector_items(judged, None))


def _numbers(text: pa.Array) -> np.ndarray | None:
    for mark in ".,":
        read = reading.read_numbers(text, mark, booleans=False)
        good = ~np.logical_or.reduce([read.missing, *(fault.rows for fault in read.faults)])
        if good.sum() > _MOST * (~read.missing).sum():
            return read.values[good]
    return None


def _are_dates(text: pa.Array) -> bool:
    try:
        return DateReader(None, lambda _: None).read(text, np.ones(len(text), bool))[1].mean() > 0.5
    except Ambiguous:
        return True


def _as_vector(cells: pa.Array, lists: pa.Array) -> Profile:
    lengths = lists.value_lengths().drop_null().to_numpy()
    shortest = 2 if is_text(cells) else 1  # any text is a list of one item
    alike = len(lengths) and lengths[0] >= shortest and (lengths == lengths[0]).all()
    if alike and _numbers(as_text(lists.flatten()[:_JUDGED_CELLS])) is not None:
        return Profile(cells, "vector", length=int(lengths[0]))
    return Profile(cells, "text")
