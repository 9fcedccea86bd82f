"""Checks a load's options before any file is opened."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from helios.errors import InvalidInput, shown, suggest
from helios.files.options import DateOrder, FilePath, LoadOptions
from helios.schema.model import TimeUnit

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_CHOICES: dict[str, Sequence[Any]] = {
    "time_unit": ["s", "ms", "us", "ns"],
    "date_order": ["dmy", "mdy", "ymd"],
    "decimal": [".", ","],
    "header": [True, False],
    "skip_bad_rows": [True, False],
}


@dataclass(frozen=True)
class Settings:
    edge: str | None = None
    vertex: str | None = None
    columns: list[str] | None = None
    map: dict[str, str] = field(default_factory=dict)
    time_unit: TimeUnit | None = None
    time: Any = None
    skip_bad_rows: bool = False
    refused_rows: FilePath | None = None
    delimiter: str | None = None
    header: bool | None = None
    encoding: str | None = None
    date_order: DateOrder | None = None
    decimal: str | None = None


def check_options(options: LoadOptions) -> Settings:
    for name in options:
        if name not in LoadOptions.__annotations__:
            raise InvalidInput(f"unknown load option {name!r}; {suggest(name, LoadOptions.__annotations__)}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name, valid in _CHOICES.items():
        if name in given and given[name] not in valid:
            choices = ", ".join(map(repr, valid))
            raise InvalidInput(f"{name} cannot be {shown(given[name])}; expected one of: {choices}")
    if "edge" in given and "vertex" in given:
        raise InvalidInput("pass --edge or --vertex, not both: a file holds one type")
    if "refused_rows" in given and not isinstance(given["refused_rows"], str | os.PathLike):
        raise InvalidInput(f"refused_rows must be a path, not {shown(given['refused_rows'])}")
    if "refused_rows" in given and not given.get("skip_bad_rows"):
        raise InvalidInput("--refused-rows needs --skip-bad-rows")
    checks: dict[str, Any] = {
        "columns": _columns,
        "map": _mapping,
        "delimiter": _delimiter,
        "encoding": _encoding,
    }
    return Settings(
        **{name: checks[name](value) if name in checks else value for name, value in given.items()}
    )


def _columns(value: Any) -> list[str]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InvalidInput(f"--columns takes names such as src,dst,-,time, not {shown(value)}")
    return [name.strip() for name in names]


def _mapping(value: Any) -> dict[str, str]:
    if isinstance(value, str):
        return parse_map([value])
    if not isinstance(value, Mapping):
        raise InvalidInput(f"map takes a dict such as {{'src': 'userId'}}, not {shown(value)}")
    return {str(name): str(column) for name, column in value.items()}


def parse_map(texts: Sequence[str]) -> dict[str, str]:
    """Each text is `field=column`, or several of those with commas between."""
    mapping: dict[str, str] = {}
    for text in texts:
        for pair in text.split(",") if text.count("=") > 1 else [text]:
            name, _, column = (part.strip() for part in pair.partition("="))
            if not name or not column:
                raise InvalidInput(f"--map takes FIELD=COLUMN, such as src=userId, not {shown(pair)}")
            if mapping.setdefault(name, column) != column:
                raise InvalidInput(f"--map names two columns for {name}")
    return mapping


def _delimiter(value: Any) -> str:
    delimiter = _DELIMITER_WORDS.get(str(value).lower(), str(value))
    if (
        not 1 <= len(delimiter) <= 4
        or not delimiter.isascii()
        or any(c in '"\r\n\0' or c.isalnum() for c in delimiter)
    ):
        raise InvalidInput(f"--delimiter takes tab, space or a sign such as ';', not {shown(value)}")
    return delimiter


def _encoding(value: Any) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise InvalidInput(f"unknown encoding {shown(value)}; try utf-8, utf-16, cp1252 or cp1251") from None
    return value
