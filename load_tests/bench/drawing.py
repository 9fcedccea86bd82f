"""The look of the plots: a clear background, and colors that are legible on light and on dark pages."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

OURS, OURS_TOO, THEIRS, INK = "#e8871e", "#2f8fd8", "#8b97a6", "#768390"


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Any]:
    """Gives a Matplotlib figure, and saves it. The same figures give the same file."""
    import matplotlib
    from matplotlib.figure import Figure

    inked = ("text.color", "xtick.color", "ytick.color", "axes.labelcolor", "grid.color")
    with matplotlib.rc_context(dict.fromkeys(inked, INK) | {"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})
