"""The graphs that the console's tests serve, and how they read a page."""

import json
from contextlib import closing
from math import dist

from playwright.sync_api import expect

from helios.cluster import topics
from helios.log.interface import Address
from helios.log.sqlite.log import SqliteLog

GRAPH = """
[graph]
name = "shop"
partitions = 2

[vertices.User]
id = "string"
features = { age = "float32" }

[vertices.Item]
features = { code = "int64", embedding = "float32[8]" }

[edges.Click]
from = "User"
to = "Item"

[edges.Similar]
from = "Item"
to = "Item"

[edges.Follows]
from = "User"
to = "User"
features = { why = { values = ["work", "kin"] }, since = "int64" }

[queries]
latest = "g.V('User').outV('Click').sample(3).by('TopK').outV('Similar').sample(2)"
wide = '''g.V('User').alias('u').outV('Click').sample(25).outV('Similar').sample(10)
    .select('u').outV('Follows').sample(5)'''
similar = "g.V('Item').outV('Similar').sample(50).outV('Similar').sample(50)"
"""
TRAVERSALS = (
    GRAPH
    + """
near = "g.V('Item').outV('Similar').ppr(100)"
far = "g.V('Item').outV('Similar').ppr(1000, epsilon=1e-7)"
taste = "g.V('User').bothV('Click', 'Follows').ppr(3)"
roam = "g.V('Item').outV('Similar').walks(10, length=80)"
many = "g.V('Item').outV('Similar').walks(30, length=250)"
trail = "g.V('User').bothV('Click', 'Follows').walks(2, time='forward', p=0.5).by('TimeDecay', '7d')"
"""
)
MARKUP = '<img src=x onerror="window.ran=1"><b>&amp;#+%'
TOKENS = {"HELIOS_READ_TOKEN": "to-read", "HELIOS_WRITE_TOKEN": "to-write", "HELIOS_ADMIN_TOKEN": "to-admin"}
QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


def vertex(page, name):
    return page.get_by_role("treeitem", name=name, exact=True)


def settled_places(page, count):
    expect(page.locator(".vertex")).to_have_count(count)
    expect(page.locator('.vertex[opacity="1"]')).to_have_count(count)
    return page.evaluate(
        """() => Object.fromEntries([...document.querySelectorAll('.vertex')].map((vertex) => {
            const { e, f } = vertex.transform.baseVal[0].matrix;
            return [vertex.ariaLabel, [e, f]];
        }))"""
    )


def dots(page):
    """Each drawn vertex's name, radius and place, in the order in which they were added."""
    return page.locator(".vertex").evaluate_all(
        """(vertices) => vertices.map((vertex) => {
            const { e, f } = vertex.transform.baseVal[0].matrix;
            return [vertex.ariaLabel, vertex.querySelector('.dot').r.baseVal.value, [e, f]];
        })"""
    )


def joined_by(path, places):
    """The pairs of vertices at the ends of a path's straight lines."""

    def name_at(point):
        return next(name for name, at in places.items() if dist(at, json.loads(f"[{point}]")) < 0.01)

    return {frozenset(map(name_at, line.split("L"))) for line in path.get_attribute("d").split("M")[1:]}


def send_unusable(cluster, record):
    with closing(SqliteLog(cluster.data_dir / "log.sqlite")) as log:
        log.append([(Address(topics.UPDATES, 0), record)])
