"""What a load takes and gives. Light enough for `import helios`: the readers are imported on first use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from os import PathLike
from typing import Literal, TypedDict

from helios.schema.model import TimeUnit

DateOrder = Literal["dmy", "mdy", "ymd"]
FilePath = str | PathLike[str]


class LoadOptions(TypedDict, total=False):
    """The flags of `helios load`, as keyword arguments. None is the same as leaving one out."""

    edge: str | None
    vertex: str | None
    columns: str | Sequence[str] | None
    """What each column is, by position: "src,dst,-,time", or a list."""
    map: str | Mapping[str, str | int] | None
    """The column of a field, by header or by number from 1: {"src": "userId"}, or "src=userId"."""
    time_unit: TimeUnit | None
    time: str | int | float | date | None
    """The time of rows that have none: 0, "now", a number or a date."""
    skip_bad_rows: bool | None
    refused_rows: FilePath | None
    delimiter: str | None
    header: bool | None
    encoding: str | None
    date_order: DateOrder | None
    decimal: Literal[".", ","] | None


@dataclass(frozen=True)
class LoadResult:
    """What `Client.load` or `Graph.load` did.

    Example:
        result = client.load("clicks.csv", edge="Click", skip_bad_rows=True)
        print(result.loaded, result.refused, result.refused_rows)

    Attributes:
        loaded: The number of rows that were written.
        refused: The number of bad rows that were skipped.
        notices: What the loader assumed or left out, such as a column that it did not use.
        refused_rows: The path of the file that lists the refused rows, or None if there were none.
    """

    loaded: int = 0
    refused: int = 0
    notices: list[str] = field(default_factory=list)
    refused_rows: str | None = None


@dataclass(frozen=True)
class LoadProgress:
    file: str
    loaded: int
    refused: int
    done_bytes: int
    total_bytes: int | None
    """None when reading a pipe."""
