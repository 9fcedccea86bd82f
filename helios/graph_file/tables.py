"""Checked access to the tables of a TOML file."""

import re
from collections.abc import Iterable
from typing import Any

from helios.errors import InvalidInput, shown, suggest
from helios.schema.durations import parse_duration

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}")
_TYPE_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    dict: "a table",
    list: "a list",
}
_REQUIRED: Any = object()


def check_name(name: str, what: str) -> str:
    """Names become topics, paths and routes, so they keep to a safe alphabet."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InvalidInput(f"{shown(name)} is not a valid {what} name; use up to 64 letters, digits, _ and -")
    return name


class Table:
    """One TOML table, whose errors say where in the file they are."""

    def __init__(self, place: str, values: dict[str, Any], keys: list[str] | None = None) -> None:
        self.place, self.values = place, values
        for key in values:
            if keys is not None and key not in keys:
                raise self.error(f"unknown key {shown(key)}; {suggest(key, keys)}")

    def error(self, reason: str) -> InvalidInput:
        return InvalidInput(f"[{self.place}] {reason}" if self.place else reason)

    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        if key not in self.values:
            if default is _REQUIRED:
                raise self.error(f"{key} is missing")
            return default
        if type(self.values[key]) is not kind:
            raise self.error(f"{key} must be {_TYPE_WORDS[kind]}, not {shown(self.values[key])}")
        return self.values[key]

    def choice(self, key: str, valid: Iterable[str], default: Any = _REQUIRED) -> Any:
        value = self.get(key, str, default)
        if key in self.values and value not in valid:
            raise self.error(f"{key} cannot be {shown(value)}; {suggest(value, valid)}")
        return value

    def number(self, key: str, lowest: int, highest: int, default: int) -> int:
        value = self.get(key, int, default)
        if not lowest <= value <= highest:
            raise self.error(f"{key} must be between {lowest} and {highest}")
        return value

    def duration(self, key: str, default: str | None = None) -> Any:
        value = self.values.get(key, default)
        try:
            return None if value is None else parse_duration(value)
        except InvalidInput as error:
            raise self.error(f"{key}: {error}") from None

    def table(self, key: str, keys: list[str] | None = None) -> "Table":
        return Table(f"{self.place}.{key}".lstrip("."), self.get(key, dict, {}), keys)

    def names(self, what: str) -> list[str]:
        try:
            return [check_name(name, what) for name in self.values]
        except InvalidInput as error:
            raise self.error(str(error)) from None

    def children(self, what: str, keys: list[str]) -> list[tuple[str, "Table"]]:
        return [(name, self.table(name, keys)) for name in self.names(what)]
