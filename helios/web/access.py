"""Who may call what: bearer tokens, and where there are none, the checks that keep web pages out."""

import hmac
import ipaddress
import os
import ssl
from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache
from urllib.parse import urlsplit

from helios.errors import Forbidden, InvalidInput, Unauthorized


class Level(IntEnum):
    OPEN = 0
    READ = 1
    WRITE = 2
    ADMIN = 3
    CLUSTER = 4
    """Calls between workers. The strongest token that is set stands for it."""


_BY_ROUTE = {
    ("GET", "/healthz"): Level.OPEN,
    ("GET", "/readyz"): Level.OPEN,
    ("GET", "/"): Level.OPEN,
    ("POST", "/v1/updates"): Level.WRITE,
    ("POST", "/v1/barrier"): Level.WRITE,
    ("GET", "/v1/rejected"): Level.WRITE,
    ("GET", "/internal/topology"): Level.READ,
    ("GET", "/internal/seed"): Level.READ,
    ("GET", "/internal/history"): Level.ADMIN,
}
_READ_BY_POST = ("/sample", "/walks", "/predict", "/embeddings")


def required_level(method: str, path: str) -> Level:
    method = "GET" if method == "HEAD" else method
    path = path.removesuffix("\n")  # older releases of Starlette route such a path as if it had none
    if (level := _BY_ROUTE.get((method, path))) is not None:
        return level
    if path.startswith("/internal/"):
        return Level.CLUSTER
    if path.startswith("/v1/models/") and path.endswith("/changes") and method == "GET":
        return Level.WRITE  # it lists IDs
    if method == "GET":
        return Level.OPEN if path.startswith("/console/") else Level.READ
    return Level.READ if method == "POST" and path.endswith(_READ_BY_POST) else Level.ADMIN


class Tokens:
    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        self._tokens: dict[Level, bytes] = {}
        for level in (Level.READ, Level.WRITE, Level.ADMIN):
            name = f"HELIOS_{level.name}_TOKEN"
            if token := environment.get(name):
                self._tokens[level] = check_token(token, name).encode()

    def __bool__(self) -> bool:
        return bool(self._tokens)

    @property
    def cluster_headers(self) -> dict[str, str]:
        if not self._tokens:
            return {}
        strongest = self._tokens[max(self._tokens)]
        return {"Authorization": f"Bearer {strongest.decode()}"}

    def check(self, authorization: bytes, needed: Level) -> None:
        if needed == Level.OPEN:
            return
        scheme, _, given = authorization.partition(b" ")
        # Every token is compared, each in constant time.
        held = max(
            level if hmac.compare_digest(given.strip(), token) else Level.OPEN
            for level, token in self._tokens.items()
        )
        if not held or scheme.lower() != b"bearer":
            raise Unauthorized("this needs a valid token, as `Authorization: Bearer ...` or in HELIOS_TOKEN")
        needed = max(self._tokens) if needed == Level.CLUSTER else needed
        if held < needed:
            raise Forbidden(
                f"this needs the token in the server's HELIOS_{needed.name}_TOKEN, or a stronger one"
            )


def check_token(token: str, name: str) -> str:
    token = token.strip()
    if not token or not token.isascii() or not token.isprintable():
        raise InvalidInput(f"{name} must be printable ASCII text")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"


@lru_cache(maxsize=64)
def check_same_site(host: bytes, origin: bytes | None, loopback_only: bool) -> None:
    """A page can make the browser send requests here, even under a name of its own that resolves to us."""
    try:
        name = urlsplit("//" + host.decode()).hostname or ""
        foreign = origin is not None and urlsplit(origin.decode()).netloc.lower() != host.decode().lower()
    except ValueError:
        raise Forbidden("the Host or Origin header is malformed") from None
    if loopback_only and name and not is_loopback(name):
        raise Forbidden(
            "without tokens, this server answers only to localhost and loopback addresses in Host"
        )
    if foreign:
        raise Forbidden("without tokens, this server takes no requests from pages of another Origin")


def client_context() -> ssl.SSLContext | None:
    """Trusts the certificates in HELIOS_TLS_CA. None stands for the system's."""
    if not (path := os.environ.get("HELIOS_TLS_CA")):
        return None
    try:
        return ssl.create_default_context(cafile=path)
    except OSError as error:
        raise InvalidInput(f"HELIOS_TLS_CA: cannot read certificates from {path}: {error}") from None
