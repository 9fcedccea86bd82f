"""Training with PyTorch Geometric on the samples that the service gives, and exporting the result.

`Loader` makes mini-batches, `to_pyg` converts a single sample, and `export_onnx` writes a trained model for the
service to run. `export_embedding` writes a model of the whole graph. This module needs the extra `[pyg]`.
"""

from importlib.util import find_spec

from helios.errors import MissingExtra

if not all(map(find_spec, ("torch", "torch_geometric", "onnx"))):
    raise MissingExtra("helios.pyg", "pyg")

from helios.pyg.convert import to_pyg
from helios.pyg.embedding.export import export_embedding
from helios.pyg.export import export_onnx
from helios.pyg.loader import Loader

__all__ = ["Loader", "export_embedding", "export_onnx", "to_pyg"]
