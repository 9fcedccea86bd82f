"""An exported model of the whole graph, with its stages run by onnxruntime. It never imports PyTorch.

The file is an ONNX model with no inputs. Its metadata has the program as JSON, and its outputs are the stages,
in order: each is an ONNX model of its own, as a uint8 vector.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from helios.errors import CorruptData, HeliosError
from helios.models.manifest import METADATA_KEY
from helios.models.program import Program, Stage
from helios.models.sessions import open_session


class WholeGraphModel:
    """Threads may share one."""

    def __init__(self, content: bytes) -> None:
        """It is checked in itself. `program.check_fit` checks it against a graph."""
        file = open_session(content)
        try:
            text = file.get_modelmeta().custom_metadata_map[METADATA_KEY]
            self.program = msgspec.json.decode(text, type=Program)
            stages = [array.tobytes() for array in file.run(None, {})]
            self._sessions: dict[Stage, Any] = dict(
                zip(self.program.stages, map(open_session, stages), strict=True)
            )
        except Exception as error:  # onnxruntime's exceptions have no base of their own
            raise CorruptData(f"its program is damaged ({error}); export it again") from None
        self.program.check()
        for stage in self._sessions:
            self.run(
                stage, [np.ones((3, self.program.values[name].width), np.float32) for name in stage.inputs]
            )

    def run(self, stage: Stage, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        try:
            results = self._sessions[stage].run(stage.outputs, dict(zip(stage.inputs, inputs, strict=True)))
        except Exception as error:
            raise HeliosError(f"the model failed to compute {', '.join(stage.outputs)}: {error}") from None
        for name, result in zip(stage.outputs, results, strict=True):
            shape = (len(inputs[0]), self.program.values[name].width)
            if not isinstance(result, np.ndarray) or (result.shape, result.dtype) != (shape, np.float32):
                raise HeliosError(f"the model did not give {name} as float32 of the shape {shape}")
        return results
