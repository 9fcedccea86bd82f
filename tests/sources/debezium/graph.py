"""The graph that reads the tables, and its comparison with their rows.

Each name ends in a form of `connect.FORMS`, so that one graph can read both.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tests.sources.debezium.bank import TIERS
from tests.sources.debezium.connect import topic_of


class Edge(NamedTuple):
    """It is an event edge if `map` has a time. Without schemas, a time that is a number needs `unit`."""

    name: str
    table: str
    map: dict
    unit: str | None = None


BANK_EDGES = [
    Edge("follows", "follows", {"src": "follower", "dst": "followee", "weight": "strength"}),
    Edge("holdings", "holdings", {"src": "holder", "dst": "issuer", "weight": "shares"}),
    Edge(
        "payments",
        "payments",
        {"src": "payer", "dst": "payee", "weight": "amount", "time": "created_at"},
        "us",
    ),
]

FAN_OUT = 200  # above every degree

# A recording may be from a later day than this machine's.
_HEAD = """
[graph]
name = "bank"
partitions = 4
max_future = "36500d"
"""
_ACCOUNTS = """
[vertices.accounts_{form}]
features = {{ balance = "float32", age = "int64", tier = {{ values = {tiers} }} }}

[sources.accounts_{form}]
topic = "{topic}"
vertex = "accounts_{form}"
envelope = "debezium"
"""
_EDGE = """
[edges.{name}]
from = "accounts_{form}"
to = "accounts_{form}"
kind = "{kind}"

[sources.{name}]
topic = "{topic}"
edge = "{name}"
envelope = "debezium"
map = {{ {map} }}
"""


def graph_file(prefix, edges_by_form):
    text, queries = _HEAD, "\n[queries]\n"
    for form, edges in edges_by_form.items():
        text += _ACCOUNTS.format(form=form, tiers=TIERS, topic=topic_of(prefix, form, "accounts"))
        for edge in edges:
            name, kind = f"{edge.name}_{form}", "event" if "time" in edge.map else "state"
            map = ", ".join(f'{field} = "{column}"' for field, column in edge.map.items())
            text += _EDGE.format(
                name=name, form=form, kind=kind, topic=topic_of(prefix, form, edge.table), map=map
            )
            if edge.unit and form == "plain":
                text += f'time_unit = "{edge.unit}"\n'
            queries += f"{name} = \"g.V('accounts_{form}').outV('{name}').sample({FAN_OUT}).by('TopK')\"\n"
    return text + queries


def assert_edges(client, form, edge, rows, accounts):
    answer = _everything(client, f"{edge.name}_{form}", accounts)
    ids, (hop,) = answer.vertices[f"accounts_{form}"].id, answer.hops
    found = {"src": ids[hop.center], "dst": ids[hop.neighbor], "weight": hop.weight, "time": hop.time_us}
    found = zip(*(found[field].tolist() for field in edge.map), strict=True)
    convert = {"src": int, "dst": int, "weight": _float32, "time": _microseconds}
    expected = [tuple(convert[field](row[column]) for field, column in edge.map.items()) for row in rows]
    _assert_same(f"{edge.name}_{form}", list(found), expected)


def assert_accounts(client, form, rows, accounts):
    vertices = _everything(client, f"follows_{form}", accounts).vertices[f"accounts_{form}"]
    convert = {"balance": _float32, "age": int, "tier": lambda text: TIERS.index(text) + 1}
    found = [
        (int(id), name, vertices.features[name][at].item())
        for at, id in enumerate(vertices.id)
        for name in convert
        if vertices.present[name][at]
    ]
    expected = [(row["id"], n, convert[n](row[n])) for row in rows for n in convert if row[n] is not None]
    _assert_same(f"accounts_{form}", found, expected)


def _everything(client, query, accounts):
    answer = client.sample(query, list(range(accounts + 1)))  # 0 too, which must stay empty
    assert answer.pending == 0
    return answer


def _assert_same(name, found, expected):
    assert expected, f"{name} has no rows to compare"
    extra, missing = sorted(set(found) - set(expected)), sorted(set(expected) - set(found))
    assert sorted(found) == sorted(expected), (
        f"{name} has {len(found)} for the table's {len(expected)}: "
        f"{len(extra)} extra, as {extra[:10]}, and {len(missing)} missing, as {missing[:10]}"
    )


def _float32(number):
    return float(np.float32(float(number)))


def _microseconds(text):
    at = datetime.fromisoformat(text)
    return (at.replace(tzinfo=at.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
