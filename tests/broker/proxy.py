"""A proxy in front of a broker's detour, which can go silent as a broken network does."""

import socket
import threading
from contextlib import suppress

METADATA, DELETE_RECORDS = 3, 21


class Proxy:
    """While `cut`, nothing passes. A request whose API key is in `withheld` silences its own connection.

    While `hides_brokers`, metadata lists no broker, as a lone broker's does for a moment after it has hung.
    """

    def __init__(self, port, broker_port):
        self.cut, self.withheld, self.hides_brokers = False, set(), False
        self._broker_port, self._sockets = broker_port, []
        self._listener = socket.create_server(("127.0.0.1", port))
        self.bootstrap = f"127.0.0.1:{port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def heal(self):
        """Connections have lost bytes, so they end."""
        self.cut, self.withheld, self.hides_brokers = False, set(), False
        ended, self._sockets = self._sockets, []
        for each in ended:
            _end(each)

    def close(self):
        _end(self._listener)
        self.heal()

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            try:
                broker = socket.create_connection(("127.0.0.1", self._broker_port))
            except OSError:
                _end(client)
                continue
            asked = set()
            for ends in ((client, broker, True, asked), (broker, client, False, asked)):
                threading.Thread(target=self._pass_on, args=ends, daemon=True).start()
            self._sockets.append(client)

    def _pass_on(self, source, target, are_requests, asked_for_metadata):
        silent = False
        with suppress(OSError), source.makefile("rb") as frames:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(size := frames.read(4)) == 4:
                frame = frames.read(int.from_bytes(size))
                silent |= self.cut or (are_requests and int.from_bytes(frame[:2]) in self.withheld)
                if are_requests and self.hides_brokers and int.from_bytes(frame[:2]) == METADATA:
                    asked_for_metadata.add(frame[4:8])
                elif not are_requests and frame[:4] in asked_for_metadata:
                    frame = _without_brokers(frame)
                if not silent:
                    target.sendall(len(frame).to_bytes(4) + frame)
        _end(source)
        _end(target)


def _without_brokers(reply):
    """For version 9 and later, where a short list or text begins with a byte that holds its length plus one."""
    start = 9  # after the correlation ID, the header's tags and the throttle time
    end = start + 1
    for _ in range(reply[start] - 1):
        end += 4 + reply[end + 4] + 4  # ID, host and port
        end += max(1, reply[end]) + 1  # rack and tags
    return reply[:start] + b"\x01" + reply[end:]


def _end(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
