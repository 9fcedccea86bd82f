"""What `Client.watch` returns."""

import threading
from collections.abc import Callable
from typing import Self

from helios.client.calls import Call, Reply, Request
from helios.client.line import Line, failure
from helios.client.watching import Watching
from helios.outputs import Embeddings
from helios.web.events import LOST_S

Requester = Callable[[Request], Reply]


class _Closed(Exception):
    pass


class Watch:
    """An iterator of `Embeddings`, one for each batch of changes. It ends only when it is closed.

    Example:
        with client.watch("risk", above=0.9) as changes:
            for batch in changes:
                print(batch.vertex, batch.id, batch.values)
    """

    def __init__(
        self, watching: Watching, run: Callable[[Call[None], Requester], None], request: Requester
    ) -> None:
        self._watching, self._run, self._plain_request = watching, run, request
        self._line: Line | None = None
        self._is_closed, self._reading = False, threading.Lock()
        self._run(watching.begin(), self._request)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Embeddings:
        watching = self._watching
        try:
            with self._reading:
                while not self._is_closed:
                    if watching.batches:
                        return watching.batches.popleft()
                    if chore := watching.chore():
                        self._run(chore, self._request)
                    else:
                        watching.take(self._read())
        except _Closed:
            pass
        except BaseException:  # even an interrupt, which may have come between reading bytes and using them
            self._is_closed = True
            raise
        finally:
            if self._is_closed:
                self.close()
        raise StopIteration

    def close(self) -> None:
        """Ends the watch, as leaving a `with` block does. A loop over it in another thread then ends."""
        self._is_closed = True
        if line := self._line:
            line.interrupt()
        if self._reading.acquire(blocking=False):  # or else the reader does it
            try:
                self._hang_up()
            finally:
                self._reading.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read(self) -> bytes:
        assert self._line
        try:
            return self._line.read()
        except OSError:
            return b""

    def _request(self, request: Request) -> Reply:
        if self._is_closed:
            raise _Closed
        if request.target != self._watching.target:
            return self._plain_request(request)
        self._hang_up()
        try:
            self._line = line = Line(request)
            if self._is_closed:  # too early to interrupt this line
                raise _Closed
            if (
                status := line.ask(request._replace(headers=request.headers | self._watching.headers))
            ) != 200:
                return Reply(status, line.read_all())
            line.wait_up_to(LOST_S)
            return Reply(200, b"")
        except OSError as error:
            return failure(error)

    def _hang_up(self) -> None:
        line, self._line = self._line, None
        if line:
            line.close()
