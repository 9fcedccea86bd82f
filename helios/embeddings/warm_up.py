"""Compiles the engine's kernels, or loads them from disk, by running each on a tiny graph."""

from collections.abc import Sequence

import numpy as np

from helios.embeddings.engine import Engine, holding_for
from helios.models.program import PROGRAM_FORMAT, Aggregate, Attention, Program, Stage, Value, relations_of
from helios.store.store import Store
from helios.store.warm_up import SCHEMA
from helios.tables.entries import keys_of
from helios.updates.batches import EdgeBatch


def embeddings() -> None:
    along = relations_of(SCHEMA, "E")[0]
    steps: list[Aggregate | Stage] = [
        Stage("V", ("x",), ("message",)),
        Aggregate("sum", along, "sum", "x"),
        Aggregate("max", along, "max", "x"),
        Aggregate("attention", along, "attention", "message", attention=Attention(1, "x", 0.2, True)),
        Stage("V", ("x", "sum", "max", "attention"), ("out",)),
    ]
    values = {name: Value("V", 1) for name in ("x", "sum", "max", "attention", "out")} | {
        "message": Value("V", 2)
    }
    program = Program(PROGRAM_FORMAT, [along], {"V": {}}, values, {"V": "x"}, steps, {"V": "out"})

    def run_stage(stage: Stage, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.ones((len(inputs[0]), values[name].width), np.float32) for name in stage.outputs]

    store, (src, dst) = Store(SCHEMA, holding_for(program)), np.indices((4, 4)).reshape(2, -1)
    engine = Engine(store, program, run_stage)
    for time_us in (0, 1):
        store.add_keyed(EdgeBatch("E", src, dst + time_us, src + time_us, np.ones(len(src), np.float32)))
        store.settle()
        engine.window(0)
    outputs = engine.outputs["V"]
    outputs.changes(outputs.cursor(from_start=True), 1)
    outputs.get(keys_of(np.array([b"a text"])))
