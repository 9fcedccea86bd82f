"""The graph that the tests of the public interface serve, and plain HTTP calls to it."""

import json

import urllib3

from tests.graphs import SHOP

GRAPH = (
    SHOP
    + """
newest = "g.V('User').outV('Click').sample(3).by('TopK')"
heavy = "g.V('User').outV('Click').sample(3).by('EdgeWeight')"
buyers = "g.V('Item').inV('Click').sample(1000).by('TopK')"
social = "g.V('User').alias('u').outV('Follows').sample(5).select('u').outV('Pays').sample(5).by('TopK')"
"""
)


def call(url, method, target, body=None, headers=None, **tls):
    """A body that is not bytes goes as JSON. The target goes exactly as written."""
    body = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    with urllib3.connection_from_url(url, timeout=120, **tls) as pool:
        return pool.urlopen(method, target, body, headers, retries=False, redirect=False)


def ok(response):
    assert response.status == 200, response.data
    return response.json()


def refusal(response, status):
    """The detail of a problem document with this status."""
    assert response.status == status, response.data[:500]
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status and response.json()["title"]
    return response.json()["detail"]


def send(cluster, records):
    answer = ok(call(cluster.url, "POST", "/v1/updates?wait=true", records))
    assert answer == {"accepted": len(records)}


def sample(cluster, query, seeds, options=""):
    return ok(call(cluster.url, "POST", f"/v1/queries/{query}/sample?{options}", {"seeds": seeds}))


def neighbors(answer, hop=0):
    edges = answer["hops"][hop]
    return [answer["vertices"][edges["neighbor_type"]]["id"][row] for row in edges["neighbor"]]


def click(src, dst, time=100, **more):
    return {"edge": "Click", "src": src, "dst": dst, "time": time, **more}
