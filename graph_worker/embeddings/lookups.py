"""Looks up vertices' latest outputs: this graph shard's in its tables, and the others' by asking their owners."""

import asyncio
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from graph_worker.embeddings.versions import Versions, version_named_in
from graph_worker.encoding import encoded
from helios import limits, outputs
from helios.embeddings.latest import Latest
from helios.errors import InvalidInput, TooLarge, Unavailable, shown, suggest
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.outputs import Embeddings
from helios.tables.entries import keys_of
from helios.updates.columns import id_column
from helios.web.budget import SMALL_BYTES, Budget, Share
from helios.web.embedding_requests import read_lookup
from helios.web.gate import Fields
from helios.web.graph_workers import GraphWorkers
from helios.web.internal import Misdirected
from helios.web.metrics import Durations
from helios.web.paced_sending import as_it_is, send_body
from helios.web.parser_shortcut import Reply
from helios.web.requests import read_body
from helios.web.seed_requests import JSON, content_type_for

OWN_ROWS_PATH = "/internal/outputs"

_OWN_ROWS_NAME = re.compile(rb"([0-9]{1,9})-([0-9]{1,2})-([0-9]{1,2})-([0-9]{1,4})")
_AT_ONCE_BYTES = SMALL_BYTES // 8  # more is left to a thread, so that it holds up no small lookup
_ROOM_PATIENCE_S = 10.0


class _Job(NamedTuple):
    version_id: int
    table_number: int
    vertex: str
    table: Latest
    ids: np.ndarray
    keys: np.ndarray
    string_ids: bool

    @property
    def nbytes(self) -> int:
        return 4 * len(self.ids) * self.table.width + self.ids.nbytes


class Lookups:
    def __init__(
        self,
        versions: Versions,
        peers: GraphWorkers,
        shard: int,
        shards: int,
        budgets: tuple[Budget, Budget, Budget],
        on_answer: Callable[[], None],
    ) -> None:
        """The budgets are for requests, for answers, and for replies to other shards."""
        self._versions, self._peers, self._shard, self._shards = versions, peers, shard, shards
        self._requests, self._answers, self._asked = budgets
        self.latency, self._on_answer = Durations(), on_answer

    def at_once(self, name: str, query_string: bytes, fields: Fields) -> Reply | None:
        """For a GET whose answer is small and all here."""
        started_s, job = time.perf_counter(), self._job(name, query_string, None, fields)
        return self._small_reply(job, content_type_for(fields), started_s)

    async def answer(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        started_s, content_type = time.perf_counter(), content_type_for(scope["fields"])
        with Share(self._requests) as request_share, Share(self._answers) as share:
            body = None
            if scope["method"] == "POST":
                body = await read_body(Request(scope, receive), on_bytes=request_share.add)
            job = self._job(name, scope["query_string"], body, scope["fields"])
            if reply := self._small_reply(job, content_type, started_s):
                return await send_body(content_type, bytes(reply[1]), scope, receive, send)
            needed_bytes = 2 * job.nbytes  # the rows, and their encoding

            async def hold() -> None:
                share.resize(needed_bytes)

            await self._answers.when_there_is_room(hold, _ROOM_PATIENCE_S)
            rows = Embeddings(job.vertex, job.ids, *await self._gathered(job))
            if job.nbytes > _AT_ONCE_BYTES:
                result = await asyncio.to_thread(encoded, rows, content_type, job.string_ids)
            else:
                result = encoded(rows, content_type, job.string_ids)
            del rows, job  # a slow client must not keep a retired model's table
            self._count(started_s)
            await send_body(content_type, result.body, scope, receive, send)

    async def own_rows(self, scope: Scope, receive: Receive, send: Send) -> None:
        """For another shard, which sends keys. The reply is the values, and then a byte for each key."""
        named = _OWN_ROWS_NAME.fullmatch(scope["query_string"])
        body = await read_body(Request(scope, receive))
        if not named or len(body) % 8 or len(body) > 8 * limits.MAX_SEEDS:
            raise InvalidInput("expected a version, a shard, a number of shards, a table and 64-bit keys")
        version_id, shard, shards, number = map(int, named.groups())
        if (shard, shards) != (self._shard, self._shards):
            raise Misdirected(f"this worker holds graph shard {self._shard} of {self._shards}")
        tables, keys = self._versions.answering(version_id).outputs, np.frombuffer(body, np.int64).copy()
        if number >= len(tables):
            raise InvalidInput(f"the model has outputs for {len(tables)} vertex types")
        table = tables[sorted(tables)[number]]
        with Share(self._asked) as share:
            share.resize(_checked_bytes(len(keys), table.width))
            reply = b"".join(part.tobytes() for part in await _rows_of(table, keys))
            await send_body(b"application/octet-stream", as_it_is(reply), scope, receive, send)

    def _job(self, name: str, query_string: bytes, body: bytes | None, fields: Fields) -> _Job:
        runner = self._versions.named(name, version_named_in(fields))
        lookup, tables = read_lookup(query_string, body), runner.outputs
        vertices = sorted(tables)
        if lookup.vertex is None and len(vertices) > 1:
            raise InvalidInput(
                f"the model {name!r} has outputs for {', '.join(vertices)}; say which with `vertex`"
            )
        if (vertex := vertices[0] if lookup.vertex is None else lookup.vertex) not in tables:
            raise InvalidInput(
                f"the model {name!r} has no outputs for the vertex type {shown(vertex)}; "
                f"{suggest(vertex, vertices)}"
            )
        ids = id_column(lookup.ids, self._versions.catalog().schema.vertices[vertex].id, "ids")
        _checked_bytes(len(ids), tables[vertex].width)
        number = vertices.index(vertex)
        return _Job(runner.version.id, number, vertex, tables[vertex], ids, keys_of(ids), lookup.string_ids)

    def _small_reply(self, job: _Job, content_type: bytes, started_s: float) -> Reply | None:
        if job.nbytes > _AT_ONCE_BYTES or (self._shards > 1 and (self._owners(job) != self._shard).any()):
            return None
        encode = outputs.to_json if content_type is JSON else outputs.to_msgpack
        body = encode(Embeddings(job.vertex, job.ids, *job.table.get(job.keys)), job.string_ids)
        self._count(started_s)
        return content_type, body

    def _owners(self, job: _Job) -> np.ndarray:
        return places_of(job.keys, SHARD_STREAM, self._shards)

    async def _gathered(self, job: _Job) -> tuple[np.ndarray, np.ndarray]:
        if self._shards == 1:
            return await _rows_of(job.table, job.keys)
        owners = self._owners(job)
        values, present = np.empty((len(owners), job.table.width), np.float32), np.empty(len(owners), bool)

        async def fill(shard: int) -> None:
            keys = job.keys[rows := owners == shard]
            found = _rows_of(job.table, keys) if shard == self._shard else self._ask(job, shard, keys)
            values[rows], present[rows] = await found

        tasks = [asyncio.create_task(fill(shard)) for shard in set(owners.tolist())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
        return values, present

    async def _ask(self, job: _Job, shard: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (urls := self._peers.replicas(shard, self._shards)):
            raise Unavailable(
                f"no graph worker has been heard from for graph shard {shard} of {self._shards}"
            )
        target = f"{OWN_ROWS_PATH}?{job.version_id}-{shard}-{self._shards}-{job.table_number}"
        reply, shape = await self._peers.fetch(urls, target, keys.tobytes()), (len(keys), job.table.width)
        values = np.ndarray(shape, np.float32, reply)
        return values, np.frombuffer(reply, bool, len(keys), values.nbytes)

    def _count(self, started_s: float) -> None:
        self.latency.observe(time.perf_counter() - started_s)
        self._on_answer()


def _checked_bytes(rows: int, width: int) -> int:
    if 4 * rows * width > limits.MAX_ANSWER_BYTES:
        raise TooLarge(
            f"the answer would have more than {limits.MAX_ANSWER_BYTES >> 20} MiB; ask for fewer IDs at a time"
        )
    return 4 * rows * width


async def _rows_of(table: Latest, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_small = 4 * len(keys) * table.width <= _AT_ONCE_BYTES
    return table.get(keys) if is_small else await asyncio.to_thread(table.get, keys)
