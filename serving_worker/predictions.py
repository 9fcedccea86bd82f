"""Samples for a model and runs it, for as many concurrent requests at once as are waiting."""

import asyncio
import time
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from helios.errors import Conflict, InvalidInput, Unavailable
from helios.models.model import Model
from helios.query.model import Plan
from helios.sample import from_msgpack
from serving_worker.answering import Answering
from serving_worker.answers import Seeds
from serving_worker.batching import Batcher
from serving_worker.fast_path import checked_seeds

_BATCH_SEEDS = 256


class PredictRequest(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | dict[str, list[Any]]
    inputs: dict[str, Any] = msgspec.field(default_factory=dict)
    timeout_ms: Annotated[float, msgspec.Meta(ge=0, le=60_000)] = 1_000
    allow_pending: bool = False


class _Rows(NamedTuple):
    seeds: dict[str | None, np.ndarray]
    inputs: dict[str, np.ndarray]
    size: int


class _Prediction(NamedTuple):
    outputs: dict[str, np.ndarray]
    pending: np.ndarray


class Predictions:
    def __init__(self, model: Model, plans: dict[str, Plan], answering: Answering) -> None:
        self._model, self._plans, self._answering = model, plans, answering
        self._batcher: Batcher[_Rows, _Prediction] = Batcher(self._run, _BATCH_SEEDS)

    async def predict(self, request: PredictRequest) -> dict[str, Any]:
        rows, deadline = self._checked(request), time.monotonic() + request.timeout_ms / 1000
        while True:
            outputs, pending = await self._batcher.submit(rows, rows.size)
            if request.allow_pending or not pending.any():
                return {"outputs": outputs, "pending": pending}
            if time.monotonic() >= deadline:
                raise Unavailable(
                    f"{pending.sum()} rows of the sample were still on their way after {request.timeout_ms:g} ms; "
                    "try again, or set allow_pending"
                )
            await asyncio.sleep(0.005)

    def _checked(self, request: PredictRequest) -> _Rows:
        given: dict[Any, list[Any]] = (
            {None: request.seeds} if isinstance(request.seeds, list) else request.seeds
        )
        if given.keys() != self._model.queries.keys():
            roles = ", ".join(f'"{role}": [...]' for role in self._model.queries)
            raise InvalidInput(
                f"this model takes seeds as {'[...]' if None in self._model.queries else '{' + roles + '}'}"
            )
        sizes = {len(seeds) for seeds in given.values()}
        if len(sizes) > 1:
            raise InvalidInput(f"the roles are paired row by row, but have {sorted(sizes)} seeds")
        seeds = {}
        for role, name in self._model.queries.items():
            query = self._answering.query(name)
            if not query.generation.plan.samples_like(self._plans[name]):
                raise Conflict(f"the installed query {name!r} is not the one that this model was trained on")
            seeds[role] = checked_seeds(given[role], query.seed_ids, f"seeds.{role}" if role else "seeds")
        size = sizes.pop()
        return _Rows(seeds, self._model.check_inputs(request.inputs, size), size)

    async def _run(self, requests: list[_Rows]) -> list[_Prediction]:
        samples, pending = {}, np.zeros(sum(request.size for request in requests), np.int64)
        for role, name in self._model.queries.items():
            seeds = Seeds.of(np.concatenate([request.seeds[role] for request in requests]))
            answer = await self._answering.answer(name, seeds, disjoint=True)
            samples[role] = from_msgpack(answer.msgpack, self._answering.query(name).undirected)
            pending += answer.pending
        inputs = {
            name: np.concatenate([request.inputs[name] for request in requests])
            for name in requests[0].inputs
        }
        outputs = await asyncio.to_thread(self._model.run, samples, inputs)
        ends = np.cumsum([request.size for request in requests]).tolist()
        return [
            _Prediction({name: array[start:end] for name, array in outputs.items()}, pending[start:end])
            for start, end in zip([0, *ends], ends, strict=False)
        ]
