"""What a section measured, as a JSON file of its own."""

from pathlib import Path
from statistics import median
from typing import Any

import msgspec

from helios.errors import NewerFormat

FORMAT = 1


class Results(msgspec.Struct):
    format: int = FORMAT
    runs: dict[str, list[float]] = {}
    """Every run of every figure."""
    details: dict[str, Any] = {}
    problems: list[str] = []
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
        if reached < 0.9 * wanted:
            self.problems.append(f"{name} reached {reached:,.0f} of the {wanted:,.0f} that were due")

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
