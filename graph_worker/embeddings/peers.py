"""One model's calls to the other graph shards, from its own thread."""

from collections.abc import Mapping

import urllib3

from helios.clock import CLOCK
from helios.cluster.presence import Roster
from helios.errors import Unavailable, detail_of
from helios.web.access import client_context

MESSAGES_PATH = "/internal/messages"
_TIMEOUT = urllib3.Timeout(connect=0.5, read=3.0)


class MessageAsker:
    def __init__(self, roster: Roster, headers: Mapping[str, str], version_id: int, shards: int) -> None:
        self._roster, self._version_id, self._shards = roster, version_id, shards
        self._pool = urllib3.PoolManager(256, headers, ssl_context=client_context(), retries=False)
        self._last: dict[int, str] = {}

    def __call__(self, shard: int, question: bytes) -> bytes:
        """It keeps to one replica while that answers, since another would send everything again."""
        now_s, last = CLOCK.now_s(), self._last.pop(shard, None)
        beats = [heard.beat for heard in self._roster.of_role("graph") if heard.is_alive(now_s)]
        beats = [beat for beat in beats if (beat.shard, beat.shards) == (shard, self._shards)]
        reason = "no worker of it has been heard from"
        for beat in sorted(
            beats, key=lambda each: (self._version_id not in each.generations, each.url != last)
        ):
            target = f"{beat.url}{MESSAGES_PATH}?{self._version_id}-{shard}-{self._shards}"
            try:
                response = self._pool.request("POST", target, body=question, timeout=_TIMEOUT)
            except urllib3.exceptions.HTTPError:
                reason = f"the graph worker at {beat.url} does not answer"
                continue
            if response.status == 200:
                self._last[shard] = beat.url
                return response.data
            reason = detail_of(beat.url, response.status, response.data)
        raise Unavailable(reason)
