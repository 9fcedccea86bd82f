"""Opens ONNX models with onnxruntime. Every model that the service runs comes through here."""

import os
from pathlib import Path
from typing import Any

from helios.errors import CorruptData, MissingExtra
from helios.models.self_contained import check_self_contained


def open_session(model: bytes | Path, trusted: bool = False) -> Any:
    """Bytes can make it read no file, unless they are `trusted` as a path of the graph file is."""
    onnxruntime = require_onnxruntime()
    options = onnxruntime.SessionOptions()
    # Requests already run side by side, and onnxruntime's idle threads would spin on the server's cores.
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # failures are raised as well
    settings = {}
    if isinstance(model, bytes) and not trusted:
        check_self_contained(model)
        # A second fence, should a later onnxruntime read the bytes in another way.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        options.add_session_config_entry("session.model_external_initializers_file_folder_path", os.devnull)
        settings = {"read_config_from_model": False}
    try:
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"], **settings)
    except Exception as error:
        raise CorruptData(f"onnxruntime cannot load it: {error}") from None
    session._model_bytes = None  # a copy of the file, which it keeps only to change to other providers
    return session


def require_onnxruntime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it sends reports of its use to its makers
    try:
        import onnxruntime
    except ImportError:
        raise MissingExtra("serving a model", "onnx") from None
    return onnxruntime
