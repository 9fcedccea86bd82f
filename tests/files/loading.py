"""Writes small files and loads them as plain rows."""

import pytest

from helios.errors import InvalidInput
from helios.files.load import Load
from helios.updates.batches import EdgeBatch
from tests.graphs import SHOP_SCHEMA


def written(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def plain_rows(batch):
    """A dict for each row, with only the features that were sent."""
    fields = ["ids", "time_us", "deleted"] + ["src", "dst", "weight"] * isinstance(batch, EdgeBatch)
    columns = {name: getattr(batch, name).tolist() for name in fields if getattr(batch, name) is not None}
    rows = [{name: values[row] for name, values in columns.items()} for row in range(len(batch))]
    for name, column in batch.features.items():
        for row, value, present in zip(rows, column.values.tolist(), column.present, strict=True):
            row.update({name: value} if present else {})
    return [{name: value for name, value in row.items() if name != "deleted" or value} for row in rows]


def loaded(paths, schema=SHOP_SCHEMA, **options):
    load = Load(paths, schema, options)
    return [row for batch in load for row in plain_rows(batch)], load.result


def stopped(paths, schema=SHOP_SCHEMA, **options):
    """The rows that came before the error, and its text."""
    rows = []
    with pytest.raises(InvalidInput) as error:
        for batch in Load(paths, schema, options):
            rows += plain_rows(batch)
    return rows, str(error.value)


def column(rows, name):
    return [row.get(name) for row in rows]
