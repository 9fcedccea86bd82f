"""The table of sources, with its target."""

from load_tests.bench import tables
from load_tests.bench.results import Results

SECTIONS = ("sources",)
_WAYS = {
    "own": ("Helios's own JSON, on `updates`", ""),
    "json": ("Mapped JSON", "≥ 0.8"),
    "wider": ("Mapped JSON with a nested end and three fields that are not read", ""),
    "avro": ("Avro", ""),
}


def markdown(saved: tables.Saved) -> str:
    head = "Records | A second | Ratio to Helios's own | Target"
    return tables.of_sections(
        [("Records until visible", "sources", head, _rows)], saved, "Caveats of sources"
    )


def _rows(results: Results) -> tables.Rows:
    own = results.median("own.per_s")
    for name, (label, target) in _WAYS.items():
        if own and (rate := results.median(f"{name}.per_s")):
            yield [label, tables.number(rate), *tables.ratio_cells(rate, own, target)]
