"""Opens the sockets that Helios listens on."""

import errno
import socket
import ssl
from pathlib import Path
from typing import NamedTuple

from helios.errors import Conflict, InvalidInput
from helios.web.access import Tokens, is_loopback


class Endpoint(NamedTuple):
    """Where a worker listens, and how others reach it."""

    listeners: list[tuple[socket.socket, ssl.SSLContext | None]]
    url: str
    port: int

    def close(self) -> None:
        for listener, _ in self.listeners:
            listener.close()


def open_endpoint(
    *,
    host: str,
    port: int,
    advertise: str | None,
    insecure: bool,
    tls_cert: Path | None,
    tls_key: Path | None,
    front_fd: int | None,
) -> Endpoint:
    tls, own = load_certificate(tls_cert, tls_key), listen(host, port, Tokens(), insecure)
    # Under `helios serve`, TLS belongs to the shared front socket, and a worker's own is on loopback.
    listeners = [(own, tls)] if front_fd is None else [(own, None), (socket.socket(fileno=front_fd), tls)]
    url = url_of(own, bool(tls_cert) and front_fd is None, socket.gethostname())
    return Endpoint(listeners, advertise.rstrip("/") if advertise else url, own.getsockname()[1])


def listen(host: str, port: int, tokens: Tokens, insecure: bool) -> socket.socket:
    if not is_loopback(host) and not tokens and not insecure:
        raise InvalidInput(
            f"--host {host} would let anyone on the network read and change the graph; set HELIOS_ADMIN_TOKEN "
            "(and HELIOS_READ_TOKEN and HELIOS_WRITE_TOKEN for lesser rights), or pass --insecure"
        )
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Conflict(f"port {port} on {host} is already in use; pass another with --port") from None
        raise InvalidInput(f"cannot listen on {host} port {port}: {error.strerror}") from None


def url_of(listener: socket.socket, tls: bool, any_host: str) -> str:
    """`any_host` stands in where the socket listens on every address."""
    host, port = listener.getsockname()[:2]
    host = any_host if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"{'https' if tls else 'http'}://{host}:{port}"


def load_certificate(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if key and not certificate:
        raise InvalidInput("--tls-key needs --tls-cert")
    if not certificate:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        raise InvalidInput(f"cannot use the TLS certificate {certificate} with its key: {error}") from None
    return context
