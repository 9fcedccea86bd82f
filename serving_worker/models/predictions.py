"""Samples for a model and runs it, for as many concurrent requests at once as are waiting."""

import asyncio
import time
import weakref
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import msgspec
import numpy as np

from helios import limits
from helios.errors import Conflict, InvalidInput, Unavailable
from helios.models.model import Model
from helios.query.model import Plan
from helios.sample import Sample, from_msgpack
from helios.web.budget import ANY_BYTES, Budget, NoRoom, Share
from helios.web.seed_requests import checked_seeds
from serving_worker.batching import MAX_WAITING, Batcher
from serving_worker.cache.compiled_query import Seeds
from serving_worker.gathering import Gatherer

if TYPE_CHECKING:
    from helios.models.remote import ModelServer

_BATCH_SEEDS = 256
_SAMPLE_BYTES = 4 << 20  # for one run of a model, whose tensors can be a hundred times its sample


class PredictRequest(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | dict[str, list[Any]]
    inputs: dict[str, Any] = msgspec.field(default_factory=dict)
    timeout_ms: Annotated[float, msgspec.Meta(ge=0, le=60_000)] = 1_000
    allow_pending: bool = False


class _Rows(NamedTuple):
    seeds: dict[str | None, np.ndarray]
    inputs: dict[str, np.ndarray]
    size: int

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in [*self.seeds.values(), *self.inputs.values()])

    def part(self, start: int, end: int) -> "_Rows":
        seeds = {role: ids[start:end] for role, ids in self.seeds.items()}
        return _Rows(seeds, {name: array[start:end] for name, array in self.inputs.items()}, end - start)


class _Prediction(NamedTuple):
    outputs: dict[str, np.ndarray]
    pending: np.ndarray


class Predictions:
    def __init__(
        self, model: Model, plans: dict[str, Plan], gatherer: Gatherer, server: "ModelServer | None" = None
    ) -> None:
        self._model, self._plans, self._gatherer, self._server = model, plans, gatherer, server
        # Requests that wait for a slow server must leave room for the worker's other requests.
        room_bytes = limits.MAX_HELD_REQUEST_BYTES // 8 if server else ANY_BYTES
        # Small ones always fit, so a full queue of them may hold no more than that room again.
        self._waiting = Budget(f"requests to the model {model.name!r}", room_bytes, room_bytes // MAX_WAITING)
        # With a circle of references, a model that is replaced would stay in memory until a full collection.
        run: Any = weakref.WeakMethod(self._run)
        self._batcher: Batcher[_Rows, _Prediction] = Batcher(lambda rows: run()(rows), _BATCH_SEEDS)

    async def predict(
        self, request: PredictRequest, hold: Callable[[int], None] = lambda size: None
    ) -> dict[str, Any]:
        """`hold` is told the bytes that the request keeps while it waits."""
        rows, deadline = self._checked(request), time.monotonic() + request.timeout_ms / 1000
        request.seeds, request.inputs = [], {}  # as Python objects they are many times as large
        hold(rows.nbytes)
        while True:
            with Share(self._waiting) as share:
                share.resize(rows.nbytes)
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
            query = self._gatherer.query(name)
            if not query.generation.plan.samples_like(self._plans[name]):
                raise Conflict(f"the installed query {name!r} is not the one that this model was trained on")
            seeds[role] = checked_seeds(given[role], query.seed_ids, f"seeds.{role}" if role else "seeds")
        size = sizes.pop()
        return _Rows(seeds, self._model.check_inputs(request.inputs, size), size)

    async def _run(self, requests: list[_Rows]) -> list[_Prediction]:
        if self._server:
            self._server.refuse_if_failing()
        seeds, inputs = (
            _joined([each.seeds for each in requests]),
            _joined([each.inputs for each in requests]),
        )
        outputs, pending = await self._predicted(_Rows(seeds, inputs, sum(each.size for each in requests)))
        ends = np.cumsum([request.size for request in requests]).tolist()
        return [
            _Prediction({name: array[start:end] for name, array in outputs.items()}, pending[start:end])
            for start, end in zip([0, *ends], ends, strict=False)
        ]

    async def _predicted(self, rows: _Rows) -> _Prediction:
        """Samples are disjoint, so seeds whose sample is large can run in parts."""
        samples, pending, needed_bytes = {}, np.zeros(rows.size, np.int64), 0
        room_bytes = _SAMPLE_BYTES if rows.size > 1 else ANY_BYTES
        for role, name in self._model.queries.items():  # each role is held to the limits of one answer
            try:
                answer = await self._gatherer.answer(
                    name, Seeds.of(rows.seeds[role]), True, lambda: room_bytes
                )
            except NoRoom as error:
                needed_bytes = max(needed_bytes, error.needed_bytes)
                continue
            samples[role] = from_msgpack(answer.msgpack, self._gatherer.query(name).undirected)
            pending += answer.pending
            del answer
        if not needed_bytes:
            return _Prediction(await self._outputs(samples, rows), pending)
        count = min(rows.size, 2 * needed_bytes // _SAMPLE_BYTES)
        bounds = [rows.size * part // count for part in range(count + 1)]
        parts = [await self._predicted(rows.part(start, end)) for start, end in pairwise(bounds)]
        return _Prediction(
            _joined([part.outputs for part in parts]), np.concatenate([part.pending for part in parts])
        )

    async def _outputs(self, samples: dict[str | None, Sample], rows: _Rows) -> dict[str, np.ndarray]:
        if not (self._server and rows.size):  # no rows need no run
            return await asyncio.to_thread(self._model.run, samples, rows.inputs)
        tensors = await asyncio.to_thread(self._model.tensors, samples, rows.inputs)
        return await self._server.run(tensors, rows.size)


def _joined(columns: list[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
    return {name: np.concatenate([each[name] for each in columns]) for name in columns[0]}
