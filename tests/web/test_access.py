"""Tokens and TLS, on a real cluster of two shards."""

import ast
import asyncio
import inspect
import pickle
import re
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import urllib3
from starlette.applications import Starlette
from starlette.routing import Mount

import helios
from coordinator.routes import coordinator_app
from graph_worker.embeddings.lookups import OWN_ROWS_PATH
from graph_worker.routes import graph_routes
from helios.client.calls import Request
from helios.client.line import Lines
from helios.errors import Forbidden, Unauthorized
from helios.web.access import Level, Tokens, required_level
from sampling_worker.main import sampling_app
from serving_worker.http import sample_requests
from serving_worker.http.public_routes import serving_app
from tests.cluster import Cluster, run_cli
from tests.web.shop import GRAPH, call, ok, refusal

OPEN, READ, WRITE, ADMIN = range(4)
TOKENS = [None, "read-9f1c27", "write-5be803", "admin-d47a66"]
ENVIRONMENT = {f"HELIOS_{Level(level).name}_TOKEN": TOKENS[level] for level in (READ, WRITE, ADMIN)}

# Written out by hand. A route that is not here fails the walk.
LEVELS = {
    "GET /healthz": OPEN,
    "GET /readyz": OPEN,
    "GET /": OPEN,
    "GET /console/{file}": OPEN,
    "GET /metrics": READ,
    "GET /docs": READ,
    "GET /docs/assets/swagger-ui.css": READ,
    "GET /docs/oauth2-redirect": READ,
    "GET /openapi.json": READ,
    "GET /v1/status": READ,
    "GET /v1/queries": READ,
    "GET /v1/queries/{name}": READ,
    "GET /v1/queries/{name}/sample": READ,
    "POST /v1/queries/{name}/sample": READ,
    "GET /v1/queries/{name}/walks": READ,
    "POST /v1/queries/{name}/walks": READ,
    "POST /v1/models/{name}/predict": READ,
    "GET /v1/models/{name}/embeddings": READ,
    "POST /v1/models/{name}/embeddings": READ,
    "GET /v1/models/{name}/changes": WRITE,
    "GET /internal/topology": READ,
    "GET /internal/seed": READ,
    "POST /v1/updates": WRITE,
    "POST /v1/barrier": WRITE,
    "GET /v1/rejected": WRITE,
    "PUT /v1/queries/{name}": ADMIN,
    "DELETE /v1/queries/{name}": ADMIN,
    "GET /v1/models": READ,
    "PUT /v1/models/{name}": ADMIN,
    "DELETE /v1/models/{name}": ADMIN,
    "PUT /v1/shards": ADMIN,
    "GET /internal/history": ADMIN,
    "GET /internal/heartbeat": ADMIN,
    "POST /internal/reach": ADMIN,
    "POST /internal/rows": ADMIN,
    "POST /internal/question": ADMIN,
    "POST /internal/outputs": ADMIN,
    "POST /internal/messages": ADMIN,
    "POST /internal/seed": ADMIN,
}


def routes_of(role):
    """The stand-ins only let an app list its routes. The requests go to real workers."""
    apps = {
        "serving": lambda: serving_app(MagicMock()),
        "coordinator": lambda: coordinator_app(MagicMock(), MagicMock(), False),
        "sampling": lambda: sampling_app(MagicMock()),
        "graph": lambda: Starlette(routes=graph_routes(MagicMock(), MagicMock())),
    }
    routes = set()
    for route in apps[role]().routes:
        if isinstance(route, Mount):  # a folder of Swagger UI's files
            routes.add(("GET", f"{route.path}/swagger-ui.css"))
        else:
            routes |= {(method, route.path) for method in route.methods}
    if role == "serving":  # the fast path has no table of routes, only paths in its code
        nodes = ast.walk(ast.parse(inspect.getsource(sample_requests)))
        paths = {n.value for n in nodes if isinstance(n, ast.Constant) and str(n.value).startswith("/")}
        routes |= {("POST", path.replace("([^/]+)", "{name}").removesuffix(r"\n?")) for path in paths}
    if role == "graph":  # nor have the routes of embeddings
        routes |= {("POST", OWN_ROWS_PATH), ("GET", "/v1/models/{name}/changes")}
        routes |= {(method, "/v1/models/{name}/embeddings") for method in ("GET", "POST")}
    return sorted(routes)


def level_of(method, path):
    return LEVELS[f"{method.replace('HEAD', 'GET')} {re.sub('^/console/.*', '/console/{file}', path)}"]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, certificate):
    tls = ["--tls-cert", certificate, "--tls-key", certificate.with_name("key.pem")]
    graph = GRAPH + """roam = "g.V('User').bothV('Click').walks(1, length=2)"\n"""
    flags = ["--shards", "2", "--graph-shards", "2", *tls]
    cluster = Cluster(tmp_path_factory.mktemp("guarded"), graph, *flags, env=ENVIRONMENT)
    with pytest.MonkeyPatch.context() as patch, cluster:
        patch.setenv("HELIOS_TLS_CA", str(certificate))
        with cluster.client:
            yield cluster


@pytest.fixture
def ask(certificate):
    def ask(url, method, target, token, body=None, **headers):
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        tls = {"ca_certs": str(certificate)} if url.startswith("https") else {}
        return call(url, method, target, body, headers, **tls)

    return ask


def test_the_levels_name_the_routes_that_exist():
    roles = ("serving", "coordinator", "sampling", "graph")
    found = {f"{method} {path}" for role in roles for method, path in routes_of(role)}
    assert LEVELS.keys() - found == {"GET /console/{file}"}


@pytest.mark.parametrize("role", ["serving", "coordinator", "sampling", "graph"])
def test_every_route_needs_its_level(guarded, ask, role):
    urls = [worker["url"] for worker in guarded.workers(role)] + [guarded.url] * (role == "serving")
    assert len(urls) == {"serving": 3, "graph": 2}.get(role, 1)
    for url in urls:
        for method, path in routes_of(role):
            needed = level_of(method, path)
            for held, token in [(OPEN, "not-a-token"), *enumerate(TOKENS)]:
                # No body and an unknown name, so that a call which gets in changes nothing.
                response = ask(url, method, path.replace("{name}", "nothing"), token)
                expected = {200, 400, 404} if held >= needed else {403} if held else {401}
                assert response.status in expected, (url, method, path, token, response.data)
                assert b"is no route" not in response.data


@pytest.mark.parametrize("role", ["serving", "coordinator"])
def test_another_spelling_of_a_path_needs_no_less(guarded, ask, role):
    url = guarded.workers(role)[0]["url"]
    spellings = ["{}%0A", "{}/", "/console/%2E%2E{}", "{}?x=/sample", "{}%3F/sample", "{}%00"]
    for method, path in routes_of(role):
        for spelling in spellings if (needed := level_of(method, path)) else ():
            target = spelling.format(path.replace("{name}", "recommend"))
            response = ask(url, method, target, TOKENS[needed - 1])
            assert response.status in (307, 401, 403, 404, 405), (method, target, response.data)


def test_the_shortcut_for_a_workers_own_seeds_needs_a_token(guarded, ask):
    """It takes only requests that succeed, which the walk's unknown query never does."""
    for url in (worker["url"] for worker in guarded.workers("serving")):
        for target in (f"/v1/queries/buyers/sample?seed={seed}" for seed in range(8)):
            assert ok(ask(url, "GET", target, TOKENS[READ]))
            refusal(ask(url, "GET", target, None), 401)


def test_lookups_and_watches_go_over_tls_and_check_the_certificate(guarded, monkeypatch):
    with helios.Client(guarded.url, token=TOKENS[READ]) as client:
        with pytest.raises(helios.NotFound, match="no model is named"):
            client.embeddings("nothing", [1])
        with pytest.raises(Forbidden, match="HELIOS_WRITE_TOKEN"):
            client.watch("nothing")
    monkeypatch.delenv("HELIOS_TLS_CA")
    assert (
        b"CERTIFICATE_VERIFY_FAILED" in Lines().exchange(Request("GET", guarded.url, "/", {}, None, 60)).body
    )


def test_a_pickled_client_keeps_its_own_token(guarded, monkeypatch):
    async def used_and_pickled():
        async with helios.AsyncClient(guarded.url, token=TOKENS[READ]) as client:
            await client.queries()
            async with pickle.loads(pickle.dumps(client)) as copy:
                return await copy.queries()

    monkeypatch.setenv("HELIOS_TOKEN", TOKENS[ADMIN])
    with helios.Client(guarded.url, token=TOKENS[READ]) as client:
        queries = client.queries()
        with pickle.loads(pickle.dumps(client)) as copy:
            assert copy.queries() == queries == asyncio.run(used_and_pickled())
            with pytest.raises(Forbidden):
                copy.barrier()


def test_a_final_line_break_lowers_no_level():
    assert required_level("GET", "/v1/rejected\n") == Level.WRITE


def test_a_token_must_be_whole_and_a_bearer(guarded, ask):
    admin = TOKENS[ADMIN]
    for given in (admin, f"Basic {admin}", f"Bearer {admin[:-1]}", f"Bearer {admin}x", "Bearer ", "Bearer é"):
        response = ask(guarded.url, "GET", "/v1/status", None, Authorization=given)
        assert "valid token" in refusal(response, 401) and response.headers["www-authenticate"] == "Bearer"


def test_a_level_without_a_token_needs_a_stronger_one():
    with pytest.raises(Forbidden, match="HELIOS_WRITE_TOKEN"):
        Tokens({"HELIOS_READ_TOKEN": "r"}).check(b"Bearer r", Level.WRITE)
    only_admin = Tokens({"HELIOS_ADMIN_TOKEN": "a", "HELIOS_READ_TOKEN": ""})
    only_admin.check(b"Bearer a", Level.READ)
    with pytest.raises(Unauthorized):
        only_admin.check(b"Bearer ", Level.READ)


def test_each_token_does_its_own_work_through_both_shards(guarded, ask):
    reader, writer = (helios.Client(guarded.url, token=TOKENS[level]) for level in (READ, WRITE))
    users = [f"u{number}" for number in range(20)]
    with pytest.raises(helios.HeliosError, match="HELIOS_WRITE_TOKEN"):
        reader.add_edges("Click", users, range(100, 120))
    writer.add_edges("Click", users, range(20))
    writer.barrier()
    with pytest.raises(helios.HeliosError, match="HELIOS_ADMIN_TOKEN"):
        writer.remove_query("newest")
    assert reader.sample("newest", users).vertices["Item"].id.tolist() == list(range(20))
    walked = reader.walks("roam", users).padded("").tolist()
    assert walked == [[user, str(item), user] for item, user in enumerate(users)]
    metrics = ask(guarded.url, "GET", "/metrics", TOKENS[READ]).data.decode()
    assert float(re.search(r"^helios_forwarded_total (.*)", metrics, re.M)[1]) > 0
    reader.close()
    writer.close()


def test_with_tokens_any_host_will_do(guarded, ask):
    assert ok(ask(guarded.workers("serving")[0]["url"], "GET", "/v1/queries", TOKENS[READ], Host="a.example"))


def test_https_needs_a_trusted_certificate(guarded, certificate):
    assert guarded.url.startswith("https://")
    environment = {"HELIOS_URL": guarded.url, "HELIOS_TOKEN": TOKENS[READ]}
    assert "shop: ready" in run_cli("status", env=environment | {"HELIOS_TLS_CA": str(certificate)}).stdout
    untrusting = run_cli("status", env=environment)
    assert untrusting.returncode == 1 and "HELIOS_TLS_CA" in untrusting.stderr
    with pytest.raises(urllib3.exceptions.ProtocolError):
        call(guarded.url.replace("https", "http"), "GET", "/healthz")


def test_no_token_shows_anywhere(guarded, ask):
    workers = guarded.workers()
    texts = [guarded.output.encode(), ask(guarded.url, "PUT", "/v1/shards", TOKENS[READ]).data]
    for target in ("/v1/status", "/internal/topology", "/internal/heartbeat", "/openapi.json"):
        texts.append(ask(guarded.url, "GET", target, TOKENS[ADMIN]).data)
    texts += [ask(worker["url"], "GET", "/metrics", TOKENS[READ]).data for worker in workers]
    texts += [
        Path(f"/proc/{worker['pid']}/cmdline").read_bytes() for worker in workers if Path("/proc").is_dir()
    ]
    stored = [path.read_bytes() for path in guarded.data_dir.rglob("*") if path.is_file()]
    assert any(workers[0]["url"].encode() in text for text in stored)  # the topics are legible here
    assert not [token for token in TOKENS[READ:] for text in texts + stored if token.encode() in text]
