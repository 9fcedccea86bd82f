"""Keeps a row that a stage cannot compute, such as a category out of range, from stopping all the others."""

from collections.abc import Callable, Sequence

import numpy as np

from helios.errors import HeliosError

Run = Callable[[Sequence[np.ndarray]], list[np.ndarray]]

_MOST_FAILED_ROWS = 1_000  # in a window. Finding each takes several runs, and so many mean a broken model


class Failures:
    def __init__(self) -> None:
        self.last: tuple[int, str] | None = None
        """The last vertex that failed, and why."""
        self.in_window = 0

    def run(
        self, run: Run, inputs: Sequence[np.ndarray], widths: Sequence[int], vertices: np.ndarray
    ) -> list[np.ndarray]:
        """A row that fails is NaN. So is one with a NaN in its inputs, which a ReLU could turn into a healthy 0."""
        if not any(np.isnan(each.max()) for each in inputs):
            try:
                return run(inputs)
            except HeliosError as error:
                if len(vertices) == 1:
                    self._note(int(vertices[0]), error)
            parts = np.array_split(np.arange(len(vertices)), 2) if len(vertices) > 1 else []
        else:
            parts = [np.flatnonzero(~np.isnan(np.hstack(inputs)).any(axis=1))]
        outputs = [np.full((len(vertices), width), np.nan, np.float32) for width in widths]
        for rows in filter(len, parts):
            results = self.run(run, [each[rows] for each in inputs], widths, vertices[rows])
            for output, result in zip(outputs, results, strict=True):
                output[rows] = result
        return outputs

    def _note(self, vertex: int, error: HeliosError) -> None:
        self.last, self.in_window = (vertex, str(error)), self.in_window + 1
        if self.in_window > _MOST_FAILED_ROWS:
            raise error
