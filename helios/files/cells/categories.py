"""Reads a column of cells as a category's texts."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from helios.errors import shown
from helios.files.cells.values import MISSING_WORDS, Cells, is_text, mask, matches, read_texts
from helios.files.rows import Notify
from helios.schema.model import Feature


def read_category(cells: pa.Array, mixed: np.ndarray | None, feature: Feature, notify: Notify) -> Cells:
    """Cells that have a type of their own keep it, so that they are judged as a record's values are."""
    if mixed is not None or not is_text(cells):
        return Cells(cells if mixed is None else mixed, np.zeros(len(cells), bool))
    read = read_texts(cells, "the text", notify)
    distinct = pc.unique(read.values.filter(~read.missing))
    if feature.values:
        doubtful = ~mask(pc.is_in(distinct, pa.array(feature.values)))
        doubt = "that are not among its values, and are answered as 0 until you add them"
    else:
        doubtful = mask(pc.is_in(pc.ascii_lower(distinct), pa.array([*MISSING_WORDS, "nan"])))
        doubtful |= matches(distinct, r"^-?[0-9]+[.,]0+$")
        doubt = "that look like a gap or a reformatted number, and were kept as they are"
    if doubtful.any():
        notify(f"feature {feature.name} has texts {doubt}: {shown(distinct[int(doubtful.argmax())].as_py())}")
    return read
