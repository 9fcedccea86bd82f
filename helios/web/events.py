"""The server-sent events of a watch, as workers write them and clients read them. Each ends with an empty line."""

from base64 import b64decode, b64encode

import orjson

from helios.errors import HeliosError, error_of
from helios.outputs import Embeddings, from_msgpack, to_json, to_msgpack
from helios.web.problems import problem_for

RESUME_FIELD = b"last-event-id"
"""With any value, it asks for the current rows before the changes."""

BEGUN = b"id: 0\n\n"
"""A stock client that has seen an ID sends it when it connects again, and so misses no row."""

KEEP_ALIVE = b": keep-alive\n\n"
KEEP_ALIVE_S = 2.0
LOST_S = 15.0
"""A worker that has sent nothing for this long counts as lost."""

_END, _DATA, _ERROR = b"\n\n", b"data: ", b"event: error\ndata: "


def stream_start() -> dict[str, object]:
    headers = [
        (b"content-type", b"text/event-stream"),
        (b"cache-control", b"no-store"),
        (b"x-accel-buffering", b"no"),  # or else nginx holds events back
        (b"vary", b"accept"),
    ]
    return {"type": "http.response.start", "status": 200, "headers": headers}


def stream_part(events: bytes, is_last: bool = False) -> dict[str, object]:
    return {"type": "http.response.body", "body": events, "more_body": not is_last}


def rows_event(rows: Embeddings, as_json: bool, string_ids: bool) -> bytes:
    """An event is text, so MessagePack goes in Base64."""
    return _DATA + (to_json(rows, string_ids) if as_json else b64encode(to_msgpack(rows, string_ids))) + _END


def error_event(error: HeliosError) -> bytes:
    """The last of its stream."""
    return _ERROR + bytes(problem_for(error).body) + _END


def is_error(event: bytes) -> bool:
    return event.startswith(_ERROR)


def decoded(event: bytes) -> Embeddings | HeliosError | None:
    """For a stream in MessagePack. None stands for an event that only shows that the stream is alive."""
    if is_error(event):
        problem = orjson.loads(event.removeprefix(_ERROR))
        return error_of(problem["status"], problem["detail"])
    return from_msgpack(b64decode(event[len(_DATA) : -len(_END)])) if event.startswith(_DATA) else None


class Splitter:
    """Gives whole events, however the bytes were cut on their way."""

    def __init__(self) -> None:
        self._rest = b""

    def events_in(self, data: bytes) -> list[bytes]:
        *whole, self._rest = (self._rest + data).split(_END)
        return [event + _END for event in whole]
