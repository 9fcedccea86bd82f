"""Finds the real graphs that some tests read. They have their own terms, so they live outside the repository."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("HELIOS_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")


def data_file(relative_path):
    path = FOLDER / relative_path
    if not path.exists():
        pytest.skip(f"{relative_path} is not in HELIOS_TEST_DATA (docs/development.md lists the data sets)")
    return path
