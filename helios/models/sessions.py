"""Opens ONNX models with onnxruntime. Every model that the service runs comes through here."""

from pathlib import Path
from typing import Any

from helios.errors import CorruptData, MissingExtra


def open_session(model: bytes | Path) -> Any:
    onnxruntime = require_onnxruntime()
    options = onnxruntime.SessionOptions()
    # Requests already run side by side, and onnxruntime's idle threads would spin on the server's cores.
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # failures are raised as well
    try:
        return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise CorruptData(f"onnxruntime cannot load it: {error}") from None


def require_onnxruntime() -> Any:
    try:
        import onnxruntime
    except ImportError:
        raise MissingExtra("serving a model", "onnx") from None
    return onnxruntime
