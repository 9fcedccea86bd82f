"""`help()` has something to say about all of the public API."""

import dataclasses
import inspect

import pytest

import helios
from helios.client.operations import Prediction
from helios.files.options import LoadResult
from helios.sample import Hop, Vertices

RETURNED = [Hop, LoadResult, Prediction, Vertices]


def undocumented(public):
    """Reads `__doc__` itself, since `inspect.getdoc` would settle for a base class's."""
    doc = public.__doc__ or ""
    # A dataclass without a docstring is given its signature as one.
    if not doc.strip() or doc.startswith(f"{public.__name__}("):
        yield public.__name__
    if dataclasses.is_dataclass(public):
        names = [field.name for field in dataclasses.fields(public) if not field.name.startswith("_")]
        yield from (f"{public.__name__}.{name}" for name in names if f"{name}:" not in doc)
    if inspect.isclass(public):
        for name, method in inspect.getmembers(public, inspect.isfunction):
            if not name.startswith("_") and not method.__doc__:
                yield f"{public.__name__}.{name}"


def test_everything_that_helios_exports_or_returns_has_a_docstring():
    exported = [getattr(helios, name) for name in helios.__all__]
    assert [name for public in [*exported, *RETURNED] for name in undocumented(public)] == []


def test_everything_that_helios_pyg_exports_or_returns_has_a_docstring():
    pytest.importorskip("torch_geometric")
    pytest.importorskip("onnxruntime")
    from helios import pyg
    from helios.pyg.loader import Pairs

    exported = [getattr(pyg, name) for name in pyg.__all__]
    assert [name for public in [*exported, Pairs] for name in undocumented(public)] == []
