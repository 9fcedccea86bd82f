"""A graph with both kinds of ID, and models whose outputs are plain to see."""

import json
import re
import socket
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import count

import numpy as np

from helios.graph_file import parse_graph_file
from helios.models.program import PROGRAM_FORMAT, Aggregate, Program, Stage, Value, relations_of
from tests.embeddings.programs import RandomModel
from tests.web.shop import call

GRAPH = """
[graph]
name = "bank"
partitions = 2

[vertices.User]
id = "string"
features = { risk = "float32" }

[vertices.Account]
features = { risk = "float32" }

[edges.Owns]
from = "User"
to = "Account"
kind = "state"

[edges.Shares]
from = "User"
to = "Account"
kind = "state"

[models.risk]
path = "risk.onnx"
"""

TOKENS = {f"HELIOS_{level}_TOKEN": f"{level}-7c41e0" for level in ("READ", "WRITE", "ADMIN")}
_times = count(1)


class Sums(RandomModel):
    """A vertex's output is its own risk and the sum of its neighbors' in turn, times `scale`."""

    def __init__(self, scale=1, edge="Owns", outputs=("Account", "User"), width=2):
        relations = relations_of(parse_graph_file(GRAPH.partition("[models")[0]).schema, edge)
        self._values, self._weights, steps = {}, {}, []
        for relation in relations:
            own, other = relation.target, relation.source
            self._values[f"x{own}"] = Value(own, 1)
            if own in outputs:
                self._values |= {f"sum{own}": Value(own, 1), f"out{own}": Value(own, width)}
                steps.append(Aggregate(f"sum{own}", relation, "sum", f"x{other}"))
                steps.append(Stage(own, (f"x{own}", f"sum{own}"), (f"out{own}",)))
                weight = scale * np.tile(np.eye(2, dtype=np.float32), width // 2)
                self._weights[f"out{own}"] = weight, np.zeros(width, np.float32)
        self.program = Program(
            PROGRAM_FORMAT,
            relations,
            {vertex: {"risk": "float32"} for vertex in ("Account", "User")},
            self._values,
            {vertex: f"x{vertex}" for vertex in ("Account", "User")},
            steps,
            {vertex: f"out{vertex}" for vertex in outputs},
        )
        self.content = self._file()


def install(cluster, name, model):
    (path := cluster.folder / f"{name}.onnx").write_bytes(model.content)
    cluster.client.install_model(name, path)


def set_risks(cluster, vertex, risks):
    """None takes a vertex's features away."""
    if ids := [id for id, risk in risks.items() if risk is None]:
        cluster.client.delete_vertices(vertex, ids, time=next(_times))
    if kept := {id: risk for id, risk in risks.items() if risk is not None}:
        cluster.client.set_vertices(
            vertex, list(kept), features={"risk": list(kept.values())}, time=next(_times)
        )


def link(cluster, users, accounts, edge="Owns"):
    cluster.client.add_edges(edge, users, accounts, time=next(_times))


def heard(changes, wanted):
    """Reads until each vertex's last row is as wanted, where None is absent. Gives all rows that came."""
    rows, last = [], {}
    while any(last.get(id, "unheard") != row for id, row in wanted.items()):
        batch = next(changes)
        assert not batch.values[~batch.present].any()
        for id, values, present in zip(batch.id.tolist(), batch.values, batch.present, strict=True):
            assert isinstance(id, str) == (batch.vertex == "User")
            last[id] = values[:2].tolist() if present else None
            rows.append((id, last[id]))
    return rows


def bearer(level="ADMIN"):
    return {"Authorization": f"Bearer {TOKENS[f'HELIOS_{level}_TOKEN']}"}


def ask(cluster, target, body=None, level="READ", **headers):
    return call(cluster.url, "GET" if body is None else "POST", target, body, bearer(level) | headers)


def metric(cluster, name, workers=None):
    """The sum over the graph workers."""
    workers = workers or cluster.workers("graph")
    pages = [call(each["url"], "GET", "/metrics", headers=bearer()).data for each in workers]
    return sum(float(re.search(rb"\nhelios_%b (.*)" % name.encode(), page)[1]) for page in pages)


@contextmanager
def raw_watch(cluster, target, headers=None):
    """The response, as a program in another language has it. Its socket takes little that is not read."""
    with closing(HTTPConnection("127.0.0.1", cluster.port, timeout=120)) as connection:
        connection.sock = socket.socket()
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        connection.sock.settimeout(120)
        connection.sock.connect(("127.0.0.1", cluster.port))
        connection.request("GET", target, headers=bearer("WRITE") | (headers or {}))
        with connection.getresponse() as response:
            assert (response.status, response.headers["content-type"]) == (200, "text/event-stream")
            yield response


def data_in(response):
    return (json.loads(line[6:]) for line in response if line.startswith(b"data: "))
