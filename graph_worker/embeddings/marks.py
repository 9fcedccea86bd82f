"""How much of the stream a value shows. A value is as far on as the least of its inputs, on any shard."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

from msgspec import Struct

from helios.models.program import Aggregate, Program
from helios.updates.batches import BEFORE_ALL_US


class Mark(Struct, frozen=True):
    offsets: tuple[int, ...] = ()
    """It shows all of `history` before these. With none, it shows nothing yet."""
    clock_us: int = BEFORE_ALL_US
    """It lacks all that had expired by then."""
    fresh_us: int = 0
    """It shows what was in the log at about this wall time."""

    def covers(self, history: Sequence[int], clock_us: int | None = None) -> bool:
        has_read = all(own >= wanted for own, wanted in zip_longest(self.offsets, history, fillvalue=0))
        return bool(self.offsets) and has_read and (clock_us is None or self.clock_us >= clock_us)


def least(marks: Iterable[Mark]) -> Mark:
    offsets, clocks, times = zip(
        *((mark.offsets, mark.clock_us, mark.fresh_us) for mark in marks), strict=True
    )
    return Mark(tuple(map(min, zip(*offsets, strict=False))), min(clocks), min(times))


def marks_of(program: Program, own: Mark, others: Iterable[Mapping[str, Mark]]) -> dict[str, Mark]:
    """Every value's after a window, given those of the messages that each other shard has sent."""
    marks = dict.fromkeys(program.x.values(), own)
    for step in program.steps:
        inputs = [marks[name] for name in step.inputs]
        if isinstance(step, Aggregate):
            inputs += [other.get(step.message, Mark()) for other in others]
        marks |= dict.fromkeys(step.outputs, least(inputs))
    return marks
