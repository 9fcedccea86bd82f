"""Runs a model on an outside server that speaks the Open Inference Protocol, and watches that server."""

import asyncio
import io
import logging
import math
import os
import ssl
import threading
import time
import uuid
from base64 import b64encode
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import aiohttp

from helios.errors import CorruptData, HeliosError, Unavailable
from helios.models import inference_protocol as protocol
from helios.models.inference_protocol import Body
from helios.models.manifest import Column
from helios.models.tensors import Arrays, input_name
from helios.schema.durations import duration_text
from helios.web.access import client_context

_PAUSE_S = 0.25  # after a failure, so that the requests in the queue do not each wait out the timeout
_PROBE_EVERY_S, _PROBE_PATIENCE_S = 1.0, 2.0
_FAILURE_SHOWN_S = 10.0
_JSON_FOR_S = 600.0
_ERROR_BYTES = 16 << 10
_REFUSALS = (400, 415, 422, 500)
"""What servers answer both to a body that they cannot read and to tensors on which the model fails."""

_logger = logging.getLogger("helios.serving")


class _Reply(NamedTuple):
    status: int
    body: Body


class _Fault(Exception):
    """Its text ends a sentence about the server."""


class ModelServer:
    """It has a thread and an event loop of its own, so that nothing else ever waits for the server."""

    def __init__(self, name: str, url: str, timeout_us: int, outputs: Mapping[str, Column]) -> None:
        self._name, self._timeout_us, self._output_names = name, timeout_us, list(outputs)
        self._outputs = {input_name("outputs", each): column for each, column in outputs.items()}
        parts = urlsplit(url)
        address = parts.netloc.rpartition("@")[2]
        # Messages name the address alone, since any other part of a URL may be a secret.
        self._subject = f"the server of the model {name!r} at {address}"
        self._url = parts._replace(netloc=address)
        self._headers, self._secrets = {"Accept-Encoding": "identity"}, []
        if parts.username or parts.password:
            user, password = unquote(parts.username or ""), unquote(parts.password or "")
            token = b64encode(f"{user}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
            self._secrets = [token, password or user]
        self._tls = client_context() if parts.scheme == "https" else None
        if self._tls:
            self._tls.load_default_certs()
        self._binary_worked, self._json_until_s = False, -math.inf
        self._failure, self._failed_at_s, self._answered_at_s = "", -math.inf, -math.inf
        self._unready: str | None = None
        self._loop, self._closing, opened = asyncio.new_event_loop(), asyncio.Event(), threading.Event()
        self._thread = threading.Thread(target=self._live, args=[opened], name="model server", daemon=True)
        self._thread.start()
        opened.wait()

    @property
    def problem(self) -> str | None:
        """For status. Any thread may ask."""
        is_recent = time.monotonic() < self._failed_at_s + _FAILURE_SHOWN_S
        return self._unready or (self._failure if is_recent else None)

    def refuse_if_failing(self) -> None:
        if time.monotonic() < self._failed_at_s + _PAUSE_S:
            raise Unavailable(self._failure)

    async def run(self, tensors: Arrays, rows: int) -> Arrays:
        """The outputs, named as `Model.run` names them. It may be awaited on any event loop."""
        outputs = await asyncio.wrap_future(
            asyncio.run_coroutine_threadsafe(self._run(tensors, rows), self._loop)
        )
        return dict(zip(self._output_names, outputs.values(), strict=True))

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(1.0)

    def _live(self, opened: threading.Event) -> None:
        async def until_closed() -> None:
            async with aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._tls or True),
                headers=self._headers,
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                trust_env=False,
            ) as self._session:
                opened.set()
                watching = asyncio.create_task(self._watch())
                await self._closing.wait()
                watching.cancel()

        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(until_closed())
        finally:
            opened.set()

    async def _run(self, tensors: Arrays, rows: int) -> Arrays:
        id = uuid.uuid4().hex
        try:
            async with _within(self._timeout_us):
                reply = await self._infer(id, tensors, protocol.largest_reply_bytes(self._outputs, rows))
            if reply.status in _REFUSALS and not self._unready:
                # One request's tensors may be the cause, so the others go on.
                raise HeliosError(f"{self._subject} {self._answered(reply)}")
            if reply.status != 200:
                raise _Fault(self._answered(reply))
            try:
                outputs = await asyncio.to_thread(protocol.read_reply, reply.body, id, self._outputs, rows)
            except CorruptData as error:
                raise _Fault(f"gave a reply that cannot be used: {self._quoted(str(error))}") from None
        except _Fault as fault:
            self._failure, self._failed_at_s = f"{self._subject} {fault}", time.monotonic()
            raise Unavailable(self._failure) from None
        self._unready, self._failed_at_s, self._answered_at_s = None, -math.inf, time.monotonic()
        return outputs

    async def _infer(self, id: str, tensors: Arrays, room_bytes: int) -> _Reply:
        """Binary is tried, not asked about: KServe takes it, and does not list it among its extensions."""

        async def post(binary: bool) -> _Reply:
            encode = protocol.binary_request if binary else protocol.json_request
            body = await asyncio.to_thread(encode, id, tensors, self._outputs)
            return await self._call("infer", body, room_bytes)

        if time.monotonic() < self._json_until_s:
            reply = await post(binary=False)
            if reply.status != 200:  # another server may have taken its place
                self._json_until_s = -math.inf
            return reply
        reply = await post(binary=True)
        worked_before, self._binary_worked = self._binary_worked, reply.status == 200
        if worked_before or reply.status not in _REFUSALS:
            return reply
        second = await post(binary=False)
        if second.status == 200:
            self._json_until_s = time.monotonic() + _JSON_FOR_S
            _logger.info("%s refused binary tensors, so it gets JSON", self._subject)
        elif second.status in _REFUSALS and not self._unready:  # either reply may be the one with the cause
            raise HeliosError(
                f"{self._subject} {self._answered(reply)} to binary, and {self._answered(second)} to JSON"
            )
        return second

    async def _watch(self) -> None:
        """Keeps status true while no request comes. Requests are tried whatever it finds."""
        logged = None
        while True:
            if time.monotonic() > self._answered_at_s + _PROBE_EVERY_S:
                await self._probe()
            if (problem := self.problem) != logged:
                _logger.warning("%s", problem or f"{self._subject} answers again")
                logged = problem
            await asyncio.sleep(_PROBE_EVERY_S)

    async def _probe(self) -> None:
        began_s = time.monotonic()
        try:
            async with _within(int(_PROBE_PATIENCE_S * 1e6)):
                reply = await self._call("ready", None, _ERROR_BYTES)
            if reply.status != 200:
                raise _Fault(f"is not ready: it {self._answered(reply)}")
        except _Fault as fault:
            if self._answered_at_s < began_s:
                self._unready = f"{self._subject} {fault}"
        else:
            if self._unready:
                self._unready, self._failed_at_s = None, -math.inf

    async def _call(self, route: str, body: Body | None, room_bytes: int) -> _Reply:
        try:
            # The server may have just closed a connection that was kept open. Both routes are safe to repeat.
            with suppress(aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError):
                return await self._call_once(route, body, room_bytes)
            return await self._call_once(route, body, room_bytes)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise _Fault(_cause(error)) from None

    async def _call_once(self, route: str, body: Body | None, room_bytes: int) -> _Reply:
        async with self._session.request(
            "POST" if body else "GET",
            self._url._replace(path=f"{self._url.path}/{route}").geturl(),
            data=io.BytesIO(body.content) if body else None,
            headers=body.headers if body else None,
            allow_redirects=False,
        ) as response:
            content = bytearray()
            async for part in response.content.iter_any():
                content += part
                if response.status != 200 and len(content) > _ERROR_BYTES:
                    break
                if len(content) > room_bytes:
                    raise _Fault(f"gave a reply of over {room_bytes:,} bytes, which is more than it can need")
            return _Reply(response.status, Body(bytes(content), response.headers))

    def _answered(self, reply: _Reply) -> str:
        if 300 <= reply.status < 400:
            return f"answered {reply.status}, and redirects are not followed"
        cause = self._quoted(protocol.error_in(reply.body.content))
        return f"answered {reply.status}" + (f" ({cause})" if cause else "")

    def _quoted(self, text: str) -> str:
        """The server's words, which may repeat the request, as one short line."""
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "***")
        return "".join(each if each.isprintable() else " " for each in text[:400])


@asynccontextmanager
async def _within(timeout_us: int) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(timeout_us / 1e6):
            yield
    except TimeoutError:
        raise _Fault(f"did not answer within {duration_text(timeout_us)}") from None


def _cause(error: Exception) -> str:
    """aiohttp's own texts can hold the URL."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"has a certificate that is not trusted ({getattr(error.certificate_error, 'verify_message', '')})"
    if isinstance(error, aiohttp.ClientConnectorError):
        below = error.os_error
        is_errno = (below.errno or 0) > 0 and not isinstance(below, ssl.SSLError)
        return f"cannot be reached ({os.strerror(below.errno or 0) if is_errno else below.strerror})"
    if isinstance(error, aiohttp.ClientResponseError):
        return "does not speak HTTP/1.1 at that port"
    if isinstance(error, ValueError):
        return "has a url that cannot be used"
    return "closed the connection before the end of its reply"
