"""One answer's questions to the other shards of this worker's set."""

import asyncio
import re
from concurrent.futures import Future

from helios.errors import InvalidInput, Unavailable
from helios.web.graph_workers import GraphWorkers
from helios.web.internal import Misdirected

QUESTION_PATH = "/internal/question"
_ASKED = re.compile(rb"([0-9]{1,9})-([0-9]{1,2})-([0-9]{1,2})")


def asked_of(query_string: bytes, shard: int, shards: int) -> int:
    """The generation or model version that a question is about, if it is meant for this shard."""
    if not (named := _ASKED.fullmatch(query_string)):
        raise InvalidInput("expected a generation, a shard and a number of shards")
    if (int(named[2]), int(named[3])) != (shard, shards):
        raise Misdirected(f"this worker holds graph shard {shard} of {shards}")
    return int(named[1])


class Asker:
    """It is made on the event loop, which does its I/O, and called from the thread that computes."""

    def __init__(self, workers: GraphWorkers, generation_id: int, shards: int) -> None:
        self._workers, self._generation_id, self._shards = workers, generation_id, shards
        self._loop = asyncio.get_running_loop()
        self._replicas: dict[int, list[str]] = {}
        self._is_abandoned = False

    def __call__(self, questions: dict[int, bytes]) -> dict[int, bytes]:
        self.check_wanted()
        replies: dict[int, Future[bytes]] = {
            shard: asyncio.run_coroutine_threadsafe(self._ask(shard, question), self._loop)
            for shard, question in questions.items()
        }
        try:
            return {shard: reply.result() for shard, reply in replies.items()}
        finally:
            for reply in replies.values():
                reply.cancel()

    def abandon(self) -> None:
        self._is_abandoned = True

    def check_wanted(self) -> None:
        if self._is_abandoned:
            raise Unavailable("the client has hung up")

    async def _ask(self, shard: int, question: bytes) -> bytes:
        """It keeps to one replica while that answers, since two may be at different places in the log."""
        urls = self._replicas.get(shard) or self._workers.replicas(shard, self._shards)
        if not urls:
            raise Unavailable(
                f"no graph worker has been heard from for graph shard {shard} of {self._shards}"
            )
        self._replicas[shard] = urls
        target = f"{QUESTION_PATH}?{self._generation_id}-{shard}-{self._shards}"
        return await self._workers.fetch(urls, target, question)
