import re
import socketserver
import threading
import time
from contextlib import suppress

import pytest

BODY = b"x" * 100
HEAD = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % len(BODY)


class Server(socketserver.ThreadingTCPServer):
    """Stands where Helios would. It notes each request, and `reply(number)` gives the pieces to send back."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.url = f"http://127.0.0.1:{self.server_address[1]}/v1/queries/q/sample"
        self.requests, self.arrivals_s = [], []
        self.reply = lambda number: [HEAD + BODY]

    @property
    def seeds(self):
        return [int(re.search(rb"\?seed=(\d+) ", head)[1]) for head, _ in self.requests]


class _Connection(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(ConnectionError):
            while line := self.rfile.readline():
                head = line
                while line.strip():
                    head += (line := self.rfile.readline())
                length = re.search(rb"Content-Length: (\d+)", head)
                self.server.arrivals_s.append(time.perf_counter())
                self.server.requests.append((head, self.rfile.read(int(length[1]) if length else 0)))
                for piece in self.server.reply(len(self.server.requests) - 1):
                    self.wfile.write(piece)


@pytest.fixture
def server():
    with Server() as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()
