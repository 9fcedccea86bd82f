"""Model servers that misbehave. tests/pyg/test_model_server.py has a real one."""

import asyncio
import json
import ssl
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from helios import limits
from helios.errors import HeliosError, Overloaded, Unavailable
from helios.graph_file import ModelEntry, parse_graph_file
from helios.models import remote
from helios.models.inference_protocol import JSON_LENGTH_HEADER
from helios.models.manifest import Column
from helios.models.remote import ModelServer
from helios.web.budget import NoRoom
from helios.wire.catalog import URL_MARK, Catalog
from serving_worker.batching import MAX_WAITING
from serving_worker.models.predictions import Predictions, PredictRequest, _Rows
from serving_worker.models.served import ServedModels
from tests.cluster import eventually
from tests.graphs import SHOP
from tests.web.conftest import certificate  # noqa: F401

OUTPUTS = {"y": Column("float32", ())}
GOOD = {"outputs": [{"name": "outputs.y", "datatype": "FP32", "shape": [1], "data": [2]}]}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.gets.append(self.path)
        self.answer(self.server.readiness, {})

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.posts.append(self.headers)
        with suppress(ConnectionError):
            self.server.infer(self)

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def endless(self, part, pause_s):
        self.answer(200, GOOD)
        while True:
            self.wfile.write(part)
            time.sleep(pause_s)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def stub(monkeypatch):
    monkeypatch.setattr(remote, "_PROBE_EVERY_S", 0.02)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as stub:
        stub.gets, stub.posts, stub.readiness = [], [], 200
        stub.infer = lambda call: call.answer(200, GOOD)
        stub.url = f"http://me:open%20sesame@127.0.0.1:{stub.server_port}/v2/models/m"
        threading.Thread(target=stub.serve_forever, args=[0.01], daemon=True).start()
        yield stub
        stub.shutdown()


@pytest.fixture
def server(stub):
    with closing(ModelServer("m", stub.url, 60_000_000, OUTPUTS)) as server:
        yield server


def run(server):
    return asyncio.run(server.run({"x": np.ones(1, np.float32)}, 1))["y"].tolist()


def forms(stub):
    sent, stub.posts = stub.posts, []
    return ["binary" if JSON_LENGTH_HEADER in headers else "json" for headers in sent]


@pytest.mark.parametrize(
    ("infer", "words"),
    [
        (lambda call: call.answer(307, {}, Location="/elsewhere"), "307, and redirects are not followed"),
        (lambda call: call.answer(404, {"error": "no such\nmodel"}), r"404 \(no such model\)"),
        (
            lambda call: call.answer(401, {"error": f"{call.headers['Authorization']} open sesame"}),
            r"c \*+ \*+\)",
        ),
        (lambda call: call.answer(200, {"outputs": []}), "cannot be used: it lacks outputs.y"),
        (lambda call: call.endless(b" " * 65_536, 0), "reply of over 66,624 bytes"),
        (lambda call: call.answer(200, GOOD, **{"Content-Length": 999}), "closed the connection"),
        (lambda call: None, "closed the connection"),
        (lambda call: call.wfile.write(b"\0\0\0\4 no HTTP\r\n\r\n"), "does not speak HTTP"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_and_shown_until_the_next_good_reply(stub, server, infer, words):
    good, stub.infer = stub.infer, infer
    with pytest.raises(Unavailable, match=words) as raised:
        run(server)
    assert server.problem == str(raised.value) and "sesame" not in server.problem
    stub.infer = good
    assert run(server) == [2] and server.problem is None
    assert stub.posts[0]["Authorization"] == "Basic bWU6b3BlbiBzZXNhbWU="


def test_the_timeout_covers_a_reply_that_trickles_and_the_queue_does_not_wait_again(stub, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSE_S", 600)
    stub.infer = lambda call: call.endless(b" ", 0.01)
    with closing(ModelServer("m", stub.url, 200_000, OUTPUTS)) as server:
        with pytest.raises(Unavailable, match=r"did not answer within 0\.2s"):
            run(server)
        with pytest.raises(Unavailable, match=r"did not answer within 0\.2s"):
            asyncio.run(Predictions(SimpleNamespace(name="m"), {}, None, server)._run([]))


@pytest.mark.parametrize(("seeds", "most"), [(1, MAX_WAITING), (512, MAX_WAITING), (limits.MAX_SEEDS, 209)])
def test_requests_that_wait_for_a_stalled_server_leave_room_for_samples(server, monkeypatch, seeds, most):
    rows = _Rows({None: np.zeros(seeds, np.int64)}, {}, seeds)
    monkeypatch.setattr(Predictions, "_checked", lambda *_: rows)
    monkeypatch.setattr(Predictions, "_run", lambda *_: asyncio.Event().wait())
    predictions = Predictions(SimpleNamespace(name="m"), {}, None, server)

    async def flood():
        asked = [asyncio.create_task(predictions.predict(PredictRequest([]))) for _ in range(MAX_WAITING + 1)]
        await asyncio.sleep(0)
        assert {type(each.exception()) for each in asked if each.done()} <= {Overloaded, NoRoom}
        return sum(not each.done() for each in asked)

    assert asyncio.run(flood()) == most
    assert most * rows.nbytes <= limits.MAX_HELD_REQUEST_BYTES // 8


def test_a_proxy_in_the_environment_is_not_used(stub, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{stub.server_port}")
    monkeypatch.setenv("no_proxy", "")
    with closing(ModelServer("m", stub.url, 60_000_000, OUTPUTS)):
        assert eventually(lambda: stub.gets)[0] == "/v2/models/m/ready"  # a proxy would get the whole URL


def test_a_certificate_must_be_trusted(stub, certificate, monkeypatch):  # noqa: F811
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_name("key.pem"))
    stub.get_request = lambda: (context.wrap_socket(stub.socket.accept()[0], server_side=True), None)
    url = stub.url.replace("http:", "https:")
    with (
        closing(ModelServer("m", url, 60_000_000, OUTPUTS)) as server,
        pytest.raises(Unavailable, match="not trusted"),
    ):
        run(server)
    monkeypatch.setenv("HELIOS_TLS_CA", str(certificate))
    with closing(ModelServer("m", url, 60_000_000, OUTPUTS)) as server:
        assert run(server) == [2]


def test_json_is_sent_only_while_the_server_needs_it(stub, server):
    def taking(binary):
        return lambda call: call.answer(200 if (JSON_LENGTH_HEADER in call.headers) == binary else 422, GOOD)

    stub.infer = taking(binary=False)
    assert run(server) == run(server) == [2] and forms(stub) == ["binary", "json", "json"]
    stub.infer = taking(binary=True)
    with pytest.raises(HeliosError, match="422"):
        run(server)
    assert run(server) == run(server) == [2] and forms(stub) == ["json", "binary", "binary"]


def test_a_failed_run_is_the_requests_fault_unless_the_model_is_not_ready(stub, server):
    assert run(server) == [2]
    stub.infer = lambda call: call.answer(400, {"error": "index out of range"})
    with pytest.raises(HeliosError, match="index out of range") as raised:
        run(server)
    assert (raised.value.status, server.problem, forms(stub)) == (500, None, ["binary", "binary"])
    stub.readiness = 400
    eventually(lambda: "is not ready" in (server.problem or ""))
    with pytest.raises(Unavailable):
        run(server)
    stub.readiness = 200
    eventually(lambda: server.problem is None)


def test_a_worker_says_when_it_and_the_coordinator_disagree_on_a_url(stub):
    empty = Catalog("graph", 1, parse_graph_file(SHOP).schema, 1)

    def problem(url, **catalog):
        models, entries = (
            {"m": SimpleNamespace(name="m", outputs=OUTPUTS)},
            {"m": ModelEntry(None, {}, url=url)},
        )
        with closing(
            ServedModels(None, lambda: replace(empty, **catalog), None, models, {}, entries)
        ) as served:
            return served.server_problems.get("m")

    assert problem(stub.url, models={"m": ()}, file_models={"m": URL_MARK}) is None
    assert "is not used" in problem(stub.url, file_models={"m": "removed"})
    assert "lacks the url" in problem(None, models={"m": ()}, file_models={"m": URL_MARK})
