"""A proxy in front of a broker's detour, which can go silent as a broken network does."""

import socket
import threading
from contextlib import suppress

DELETE_RECORDS = 21


class Proxy:
    """While `cut`, nothing passes. A request whose API key is in `withheld` silences its own connection."""

    def __init__(self, port, broker_port):
        self.cut, self.withheld = False, set()
        self._broker_port, self._sockets = broker_port, []
        self._listener = socket.create_server(("127.0.0.1", port))
        self.bootstrap = f"127.0.0.1:{port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def heal(self):
        """Connections have lost bytes, so they end."""
        self.cut, self.withheld = False, set()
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
            for ends in ((client, broker, True), (broker, client, False)):
                threading.Thread(target=self._pass_on, args=ends, daemon=True).start()
            self._sockets.append(client)

    def _pass_on(self, source, target, are_requests):
        silent = False
        with suppress(OSError), source.makefile("rb") as frames:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(size := frames.read(4)) == 4:
                frame = frames.read(int.from_bytes(size))
                silent |= self.cut or (are_requests and int.from_bytes(frame[:2]) in self.withheld)
                if not silent:
                    target.sendall(size + frame)
        _end(source)
        _end(target)


def _end(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
