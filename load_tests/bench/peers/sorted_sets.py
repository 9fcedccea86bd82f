"""The Redis peer: a sorted set of edges for each vertex, packed features, and one Lua call for an answer."""

import csv
import re
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from load_tests.bench import arrivals
from load_tests.bench.graphs import HEADLINE, Edges, Graph, Query
from load_tests.bench.machine import Missing, cpu_s, free_port, tool
from load_tests.bench.peers.answers import Answer
from load_tests.bench.wrk import CONNECTIONS, Peak

try:
    import hiredis
    import redis
except ImportError:
    redis = None

_MEMBER = struct.Struct("<cqq")
_SCORE_DIGITS = 9
_ADDED = b":1\r\n"
_COMMANDS_A_TURN = 200
"""About what Redis reads from one connection before it turns to the next."""
_SETTINGS = ["--bind", "127.0.0.1", "--save", "", "--appendonly", "no"]


class Redis:
    title = "Redis"

    def __init__(self, folder: Path, graph: Graph, *settings: str) -> None:
        if redis is None:
            raise Missing(
                "the Python packages redis and hiredis are not installed; install the extra [bench]"
            )
        self._port, self.graph, self.edges_held = free_port(), graph, 0
        folder.mkdir(parents=True, exist_ok=True)
        server = tool("redis-server", "redis-server")
        self._command = [server, "--port", str(self._port), "--dir", str(folder), *_SETTINGS, *settings]
        self._rates: dict[tuple[Query, int], float] = {}

    def __enter__(self) -> "Redis":
        self._process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        self.client = redis.Redis("127.0.0.1", self._port, socket_timeout=120)
        for _ in range(100):
            try:
                if self.client.info("server")["process_id"] == self._process.pid:
                    self._script = self.client.script_load(Path(__file__).with_name("sample.lua").read_text())
                    return self
            except redis.ConnectionError:
                time.sleep(0.1)
        self.__exit__()
        raise RuntimeError(f"redis-server did not start on port {self._port}")

    def __exit__(self, *exception: object) -> None:
        self.client.close()
        self._process.kill()
        self._process.wait()

    def set_features(self, graph: Graph | None = None) -> None:
        """Another graph may have the same edges and other features."""
        self.graph = graph or self.graph
        for vertex, count in self.graph.vertices.items():
            head, size = (
                b"*3\r\n$3\r\nSET\r\n$9\r\n" + _letter(vertex),
                b"\r\n$%d\r\n" % (4 * self.graph.floats),
            )
            self._pipe(
                [_commands(head, np.arange(count), size, self.graph.features(vertex), b"\r\n")], b"+OK\r\n"
            )

    def add(self, parts: Iterable[Edges]) -> float:
        """Edges a second, with one pipelined ZADD for each end that the query follows them from."""
        started_s = time.perf_counter()
        commands = (zadds for part in parts for zadds in _zadds(self.graph, part))
        count = self._pipe(commands, _ADDED) // (2 if self.graph.inward else 1)
        self.edges_held += count
        return count / (time.perf_counter() - started_s)

    def fill(self) -> "Redis":
        self.add(self.graph.edges(self.edges_held))
        return self

    def writer(self, connections: int = 1) -> Callable[[], "Writer"]:
        """Another process can connect with this."""
        return partial(Writer, self._port, self.graph, connections)

    def barrier(self) -> None:
        """A write shows as soon as Redis has replied to it."""

    def cpu_s(self) -> float:
        return cpu_s(self._process.pid)

    def used_bytes(self) -> int:
        return self.client.info("memory")["used_memory"]

    def peak(self, seconds: int, query: Query = HEADLINE, connections: int = CONNECTIONS) -> Peak:
        """redis-benchmark takes a count and no duration, so a short first run finds the count."""
        if (key := (query, self.graph.floats)) not in self._rates:
            self._rates[key] = self._benchmark(query, 2 * CONNECTIONS, connections).per_s
        return self._benchmark(query, max(2 * CONNECTIONS, int(self._rates[key] * seconds)), connections)

    def at_rate(self, rate: float, seconds: float) -> arrivals.Latencies:
        protocol = arrivals.Protocol(
            self._port,
            lambda seed: hiredis.pack_command(self._call(seed, HEADLINE)),
            re.compile(rb"\$(\d+)\r\n"),
            2,
        )
        return arrivals.at_rate(protocol, self.graph.seed_count, rate, seconds)

    def answer(self, seed: int, query: Query) -> Answer:
        reply, at = self.client.execute_command(*self._call(seed, query)), 0
        centers, hops, vertices = [seed], [], [(self.graph.seed_type, seed)]
        for step in self.graph.steps(query):
            edges = []
            for center in centers:
                start, at = at + 1, at + 1 + reply[at] * _MEMBER.size
                edges += [(center, id, time_us) for _, id, time_us in _MEMBER.iter_unpack(reply[start:at])]
            centers = list(dict.fromkeys(neighbor for _, neighbor, _ in edges))
            vertices += [(step.reaches, id) for id in centers]
            hops.append(sorted(edges))
        rows = np.frombuffer(reply[at:], np.float32).reshape(-1, self.graph.floats)
        return Answer(hops, dict(zip(dict.fromkeys(vertices), map(np.ndarray.tobytes, rows), strict=True)))

    def _call(self, seed: int | str, query: Query) -> tuple[str, ...]:
        assert query.strategy == "TopK"
        hops = [
            word
            for step in self.graph.steps(query)
            for word in (_set_letter(step.edge, step.inward), str(step.fanout - 1))
        ]
        return "EVALSHA", self._script, "0", str(seed), self.graph.seed_type[0], *hops

    def _benchmark(self, query: Query, requests: int, connections: int) -> Peak:
        flags = (
            f"-h 127.0.0.1 -p {self._port} -c {connections} -n {requests} -r {self.graph.seed_count} --csv"
        )
        command = [tool("redis-benchmark", "redis-tools"), *flags.split(), *self._call("__rand_int__", query)]
        before_s = cpu_s(self._process.pid)
        [row] = csv.DictReader(subprocess.check_output(command, text=True).splitlines())
        used_s = cpu_s(self._process.pid) - before_s
        return Peak(float(row["rps"]), float(row["p99_latency_ms"]), 1e6 * used_s / requests)

    def _pipe(self, batches: Iterable[np.ndarray], reply: bytes) -> int:
        """The next batch is packed while the server works on this one, so the server never waits for us."""
        with (
            socket.create_connection(("127.0.0.1", self._port), timeout=120) as connection,
            connection.makefile("rb") as replies,
            ThreadPoolExecutor(1) as sender,
        ):
            unread = total = 0
            for commands in batches:
                sender.submit(connection.sendall, commands.reshape(-1))
                _expect(replies.read(unread * len(reply)), reply * unread)
                unread, total = len(commands), total + len(commands)
            _expect(replies.read(unread * len(reply)), reply * unread)
        return total


class Writer:
    """Takes edges as `helios.Client` does, and returns once Redis has added them all.

    Redis gives each connection one turn in a round. One connection delays reads least, but it takes
    many to get the writes through beside readers that always have a request waiting.
    """

    def __init__(self, port: int, graph: Graph, connections: int) -> None:
        self._graph, self._exits = graph, ExitStack()
        self._sockets = [
            self._exits.enter_context(socket.create_connection(("127.0.0.1", port), timeout=120))
            for _ in range(connections)
        ]
        self._replies = [self._exits.enter_context(each.makefile("rb")) for each in self._sockets]
        for each in self._sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def add_edges(self, edge: str, src: np.ndarray, dst: np.ndarray, time: np.ndarray) -> None:
        commands = np.vstack(list(_zadds(self._graph, Edges(edge, src, dst, time))))
        shares = np.array_split(commands, min(len(self._sockets), 1 + len(commands) // _COMMANDS_A_TURN))
        for connection, share in zip(self._sockets, shares, strict=False):
            connection.sendall(share.reshape(-1))
        for replies, share in zip(self._replies, shares, strict=False):
            _expect(replies.read(len(share) * len(_ADDED)), _ADDED * len(share))


def _zadds(graph: Graph, part: Edges) -> Iterator[np.ndarray]:
    scores = np.empty((len(part.src), _SCORE_DIGITS), np.uint8)
    rest = part.time_us.astype(np.uint32)
    for place in reversed(range(_SCORE_DIGITS)):
        rest, scores[:, place] = np.divmod(rest, 10)
    ends = list(zip(map(_letter, graph.ends[part.edge]), (part.src, part.dst), strict=True))
    for inward in (False, True) if graph.inward else (False,):
        (center_type, centers), (neighbor_type, neighbors) = ends[inward], ends[not inward]
        yield _commands(
            *(
                b"*4\r\n$4\r\nZADD\r\n$10\r\n" + _set_letter(part.edge, inward).encode() + center_type,
                centers,
            ),
            *(b"\r\n$%d\r\n" % _SCORE_DIGITS, scores + ord("0")),
            *(b"\r\n$17\r\n" + neighbor_type, neighbors, part.time_us, b"\r\n"),
        )


def _set_letter(edge: str, inward: bool) -> str:
    return edge[0].lower() if inward else edge[0].upper()


def _letter(name: str) -> bytes:
    return name[0].encode()


def _commands(*fields: bytes | np.ndarray) -> np.ndarray:
    """One row of bytes for each command, from constants and columns."""
    count = len(fields[1])
    return np.hstack(
        [
            np.broadcast_to(np.frombuffer(field, np.uint8), (count, len(field)))
            if isinstance(field, bytes)
            else np.ascontiguousarray(field).reshape(count, -1).view(np.uint8)
            for field in fields
        ]
    )


def _expect(replies: bytes, expected: bytes) -> None:
    if replies != expected:
        raise RuntimeError(f"Redis did not take every write: {set(replies.splitlines()[:100_000])}")
