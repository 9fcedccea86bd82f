"""The client's logic, free of I/O. Each call is a generator that yields requests and pauses to its driver."""

import os
import random
import time
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from helios.errors import HeliosError, InvalidInput, Unavailable, detail_of, error_of, shown
from helios.web.access import check_token, is_loopback
from helios.web.internal import GRAPH_HEADER, Topology
from helios.wire.catalog import Catalog
from helios.wire.envelope import Decoder

DEFAULT_URL = "http://127.0.0.1:8080"

_TOPOLOGY_S = 5.0
_SHUNNED_S = 5.0
_QUICK_S = 2.0
_decode_topology: Decoder[Topology] = Decoder(Topology, "the server's description of its graph")


class Request(NamedTuple):
    method: str
    url: str
    target: str
    headers: dict[str, str]
    body: bytes | None
    timeout_s: float
    work_s: float = 0.0
    """How much longer to wait, for as long as the worker answers a probe after each `timeout_s`."""

    @property
    def probe(self) -> "Request":
        return Request("GET", self.url, "/healthz", self.headers, None, self.timeout_s)


class Reply(NamedTuple):
    """Status 0 is a failure to get any reply, with the cause as the body."""

    status: int
    body: bytes


T = TypeVar("T")
Call = Generator[Request | float | Iterator[bytes], object, T]
"""It yields a request and is sent the reply; or seconds to pause; or an iterator, and is sent its next item."""


class Connection:
    """Knows the cluster behind one URL, spreads requests over its replicas, and steps around dead ones.

    Every request is safe to send twice, so any that fails on the way is tried again until the timeout.
    """

    def __init__(self, url: str | None, token: str | None, timeout_s: float) -> None:
        url = _checked_url(url or os.environ.get("HELIOS_URL") or DEFAULT_URL)
        token = token or os.environ.get("HELIOS_TOKEN")
        headers = {"Accept": "application/msgpack"}
        headers |= {"Authorization": f"Bearer {check_token(token, 'the token')}"} if token else {}
        self._start(url, timeout_s, headers)

    def _start(self, url: str, timeout_s: float, headers: dict[str, str]) -> None:
        self.url, self.timeout_s, self._headers = url, timeout_s, headers
        self._catalog: Catalog | None = None
        self._replicas: dict[int, list[str]] = {}
        self._direct_headers = self._headers
        self._learned_at_s = 0.0
        self._shunned_until_s: dict[str, float] = {}
        self._has_answered: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has learned: another machine has its own clock, and may reach other addresses."""
        return {"url": self.url, "timeout_s": self.timeout_s, "headers": self._headers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(**state)

    def catalog(self, fresh: bool = False) -> Call[Catalog]:
        if fresh or self._catalog is None or time.monotonic() - self._learned_at_s > _TOPOLOGY_S:
            self._learned_at_s = time.monotonic()
            self._learn(
                _decode_topology(
                    (yield from self.send("GET", "/internal/topology?traversals&models&filters", quick=True))
                )
            )
        assert self._catalog is not None
        return self._catalog

    def send(
        self,
        method: str,
        target: str,
        body: bytes | None = None,
        *,
        shard: int | None = None,
        timeout_s: float | None = None,
        quick: bool = False,
        retry_503: bool = True,
        work_s: float = 0.0,
    ) -> Call[bytes]:
        """A `quick` request is not waited for long where another worker could take it.

        A worker that is alive is given `work_s` more, since to give up on long work and ask again would double it.
        """
        deadline, pause_s = time.monotonic() + (timeout_s or self.timeout_s), 0.01
        refusal: HeliosError | None = None
        while True:
            failure: HeliosError | None = None
            for url in self._candidates(shard):
                wait_s = max(_QUICK_S if work_s else 0.1, deadline - time.monotonic())
                if quick and len(self._has_answered) > 1:
                    wait_s = min(wait_s, _QUICK_S + 10 * pause_s)
                headers = self._headers if url == self.url else self._direct_headers
                reply = yield Request(method, url, target, headers, body, wait_s, work_s)
                assert isinstance(reply, Reply)
                if reply.status == 200:
                    self._has_answered.add(url)
                    return reply.body
                error = _error(url, reply)
                # An address that has never worked may be someone else's, as it is behind a tunnel.
                if reply.status in (0, 421) or (url != self.url and url not in self._has_answered):
                    seconds = _SHUNNED_S * (1 if url in self._has_answered else 12)
                    self._shunned_until_s[url], self._learned_at_s = time.monotonic() + seconds, 0.0
                    failure = error if url == self.url else failure or error
                elif isinstance(error, Unavailable) and retry_503:
                    failure = refusal = error
                    break
                else:
                    raise error
                if time.monotonic() > deadline:
                    break
            assert failure is not None
            never_reached = not self._has_answered and reply.status == 0  # type: ignore[attr-defined]
            if never_reached or time.monotonic() + pause_s > deadline:
                # A last try that our own deadline cut short says less than the server's reason did.
                raise refusal if refusal and time.monotonic() >= deadline else failure
            yield pause_s * random.uniform(0.5, 1)
            pause_s = min(2 * pause_s, 1.0)

    def _candidates(self, shard: int | None) -> Iterator[str]:
        """The shard's replicas, then the given URL, then any worker; those that failed lately go last."""
        own = self._replicas.get(shard, []) if shard is not None else []
        first, now_s = random.randrange(len(own) or 1), time.monotonic()
        urls = dict.fromkeys(
            [*own[first:], *own[:first], self.url, *(u for us in self._replicas.values() for u in us)]
        )
        shunned = [url for url in urls if self._shunned_until_s.get(url, 0) > now_s]
        yield from (url for url in urls if url not in shunned)
        yield from (url for url in shunned if url in self._has_answered or url == self.url)

    def _learn(self, topology: Topology) -> None:
        entry, replicas = urlsplit(self.url), dict[int, list[str]]()
        for replica in topology.replicas:
            address = urlsplit(replica.url)
            elsewhere = is_loopback(address.hostname or "") and not is_loopback(entry.hostname or "")
            if not elsewhere and address.scheme in ("https", entry.scheme):  # never from TLS down to none
                replicas.setdefault(replica.shard, []).append(replica.url)
        known = {self.url, *(url for urls in replicas.values() for url in urls)}
        self._shunned_until_s = {
            url: until for url, until in list(self._shunned_until_s.items()) if url in known
        }
        self._has_answered &= known
        self._direct_headers = self._headers | {GRAPH_HEADER: topology.catalog.graph_id}
        self._catalog, self._replicas = topology.catalog, replicas


def _checked_url(url: str) -> str:
    url = url if "://" in url else f"http://{url}"
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username:
            return url.rstrip("/")
    except ValueError:
        pass
    raise InvalidInput(f"{shown(url.rpartition('@')[2])} is not a URL such as {DEFAULT_URL}")


def _error(url: str, reply: Reply) -> HeliosError:
    if reply.status == 0:
        untrusted = b"CERTIFICATE_VERIFY_FAILED" in reply.body
        hint = (
            "HELIOS_TLS_CA names the certificates to trust"
            if untrusted
            else "Is `helios serve` running there?"
        )
        return Unavailable(f"cannot reach Helios at {url}: {reply.body.decode()}. {hint}")
    return error_of(reply.status, detail_of(url, reply.status, reply.body))
