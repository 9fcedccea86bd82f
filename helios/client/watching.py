"""A watch's logic, free of I/O: what the bytes of its stream mean, and how it goes on when the stream is lost."""

from collections import defaultdict, deque
from typing import Any
from urllib.parse import urlencode

from helios.client import operations
from helios.client.calls import Call, Connection
from helios.errors import HeliosError, InvalidInput, Unavailable
from helios.graph_file import check_name
from helios.limits import MAX_SEEDS
from helios.outputs import Embeddings, are_above, rows_at
from helios.web import events
from helios.web.embedding_requests import checked_threshold

_RESUME_PAUSE_S = 0.1


class Watching:
    """A new stream begins with the current rows, so it misses nothing that is above the threshold.

    It cannot know what fell or left meanwhile. So the IDs last heard of as above are remembered here, and those
    that a new stream does not mention are looked up.
    """

    def __init__(self, connection: Connection, model: str, above: Any) -> None:
        self._connection, self._model = connection, check_name(model, "model")
        self._above = None if above is None else checked_threshold(above)
        parameters = "" if above is None else "?" + urlencode({"above": self._above})
        self.target = f"/v1/models/{model}/changes{parameters}"
        """The driver keeps a 200 to this request open, and hands its bytes to `take`."""
        self.headers: dict[str, str] = {}
        self.batches: deque[Embeddings] = deque()
        self._splitter = events.Splitter()
        self._error: HeliosError | None = None
        self._heard: defaultdict[str, set[Any]] = defaultdict(set)
        self._doubted: defaultdict[str, set[Any]] = defaultdict(set)
        self._may_settle = False

    def begin(self) -> Call[None]:
        catalog = yield from self._connection.catalog()
        yield from self._connection.send("GET", self.target, shard=operations.any_shard(catalog))
        self._splitter, self._error = events.Splitter(), None
        self.headers = {events.RESUME_FIELD.decode(): "0"}

    def take(self, data: bytes) -> None:
        """No bytes mean that the stream is lost."""
        if not data:
            self._error = Unavailable("the connection was lost")
        for event in self._splitter.events_in(data):
            found = events.decoded(event)
            if isinstance(found, Embeddings):
                self._hear(found)
            elif found:
                self._error = found
            elif event == events.KEEP_ALIVE:
                self._may_settle = True

    def chore(self) -> Call[None] | None:
        """What has to be done before the stream is read again, once `batches` is empty."""
        if self._error:
            return self._resume(self._error)
        if self._may_settle and any(self._doubted.values()):
            return self._settle()
        return None

    def _hear(self, rows: Embeddings) -> None:
        is_above, heard = are_above(rows.values, rows.present, self._above), self._heard[rows.vertex]
        heard.update(rows.id[is_above].tolist())
        heard.difference_update(rows.id[~is_above].tolist())
        if doubted := self._doubted[rows.vertex]:
            doubted.difference_update(rows.id.tolist())
        self.batches.append(rows)

    def _resume(self, error: HeliosError) -> Call[None]:
        if not isinstance(error, Unavailable):
            raise error
        yield _RESUME_PAUSE_S
        try:
            yield from self.begin()
        except Unavailable as reason:
            raise Unavailable(f"the watch of {self._model!r} was lost, and cannot go on: {reason}") from None
        self._doubted = defaultdict(set, {vertex: set(ids) for vertex, ids in self._heard.items()})
        self._may_settle = False

    def _settle(self) -> Call[None]:
        """One that is still above stays in doubt, since only the stream's word shows that its fall will be told."""
        self._may_settle = False
        for vertex, doubted in list(self._doubted.items()):
            ids = list(doubted)
            for start in range(0, len(ids), MAX_SEEDS):
                rows = yield from self._look_up(vertex, ids[start : start + MAX_SEEDS])
                if (has_fallen := ~are_above(rows.values, rows.present, self._above)).any():
                    self._hear(rows_at(rows, has_fallen))

    def _look_up(self, vertex: str, ids: list[Any]) -> Call[Embeddings]:
        try:
            return (yield from operations.embeddings(self._connection, self._model, ids, vertex))
        except InvalidInput as error:
            raise InvalidInput(f"the watch of {self._model!r} was lost, and cannot go on: {error}") from None
