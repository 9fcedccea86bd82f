"""Training with PyTorch Geometric on the samples that the service gives, and exporting the result."""

from importlib.util import find_spec

from helios.errors import MissingExtra

if not all(map(find_spec, ("torch", "torch_geometric", "onnx"))):
    raise MissingExtra("helios.pyg", "pyg")

from helios.pyg.convert import to_pyg
from helios.pyg.export import export_onnx
from helios.pyg.loader import Loader

__all__ = ["Loader", "export_onnx", "to_pyg"]
