"""What a section measured, as a JSON file of its own."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import msgspec

from helios.errors import NewerFormat
from load_tests.bench.machine import Missing

FORMAT = 1
KEPT_UP = 0.9
"""The part of a rate that a load must reach."""


class Results(msgspec.Struct):
    format: int = FORMAT
    runs: dict[str, list[float]] = {}
    """Every run of every figure."""
    details: dict[str, Any] = {}
    problems: list[str] = []
    failed: bool = False
    machine: str = ""
    commit: str = ""
    date: str = ""
    taken_s: float = 0.0

    def add(self, name: str, value: Any) -> None:
        """A named tuple or a dict adds `name.field` for each of its fields."""
        if isinstance(value, tuple | dict):
            for field, inner in (value._asdict() if isinstance(value, tuple) else value).items():
                self.add(f"{name}.{field}", inner)
        else:
            self.runs.setdefault(name, []).append(float(value))

    def add_rate(self, name: str, reached: float, wanted: float) -> None:
        """A load that fell short flatters whatever was measured under it, so the report says so."""
        self.add(name, reached)
        if reached < KEPT_UP * wanted:
            self.problems.append(f"{name} reached {reached:,.0f} of the {wanted:,.0f} that were due")

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A failure inside is reported, and what comes after is still measured."""
        try:
            yield
        except Missing as reason:
            self.problems.append(str(reason))
        except Exception as error:
            traceback.print_exc()
            self.problems.append(
                f"{what} failed with {type(error).__name__}: {' '.join(str(error).split())[:200]}"
            )
            self.failed = True

    @contextmanager
    def only_if_sound(self) -> Iterator[None]:
        """If the block fails, as when its answers were wrong, the figures that it began are dropped."""
        before = set(self.runs)
        try:
            yield
        except Exception:
            self.runs = {name: runs for name, runs in self.runs.items() if name in before}
            raise

    def median(self, name: str) -> float | None:
        return median(self.runs[name]) if name in self.runs else None

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.format(msgspec.json.encode(self)))

    @classmethod
    def read(cls, path: Path) -> "Results":
        tree = msgspec.json.decode(path.read_bytes())
        if tree["format"] > FORMAT:
            raise NewerFormat(str(path), tree["format"], FORMAT)
        return msgspec.convert(tree, cls)
