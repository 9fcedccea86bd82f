"""The texts of one vertex type's string IDs, by number."""

import warnings

import numpy as np

from helios.store.arrays import with_room


class Names:
    """A vertex whose text has not arrived has an empty one."""

    def __init__(self, vertex: str, warns: bool) -> None:
        self._vertex, self._warns = vertex, warns
        self.count, self.texts, self.until_us = 0, np.zeros(0, "S1"), np.zeros(0, np.int64)

    @property
    def nbytes(self) -> int:
        return self.count * (self.texts.itemsize + 8)

    def add(self, vertices: np.ndarray, texts: np.ndarray, until_us: np.ndarray) -> None:
        """`until_us` is when the last update that names each has expired."""
        needed = int(vertices.max(initial=-1)) + 1
        if (longest := int(np.strings.str_len(texts).max(initial=0))) > self.texts.itemsize:
            self.texts = self.texts[: self.count].astype(f"S{longest + -longest % 4}")
        self.texts, self.until_us = (
            with_room(each, self.count, needed) for each in (self.texts, self.until_us)
        )
        self.count = max(self.count, needed)
        new = np.flatnonzero(self.texts[vertices] == b"")[::-1]  # backward, so that the first is written last
        self.texts[vertices[new]], self.until_us[vertices[new]] = texts[new], until_us[new]
        np.maximum.at(self.until_us, vertices, until_us)
        for row in np.flatnonzero(self.texts[vertices] != texts)[:1] if self._warns else ():
            first, second = self.texts[vertices[row]].decode(), texts[row].decode()
            warnings.warn(
                f"the {self._vertex} IDs {first!r} and {second!r} have the same 64-bit key, so they are one vertex",
                stacklevel=2,
            )

    def of(self, vertices: np.ndarray) -> np.ndarray:
        """As UTF-8."""
        known, texts = (vertices >= 0) & (vertices < self.count), np.zeros(len(vertices), self.texts.dtype)
        texts[known] = self.texts[vertices[known]]
        return texts
