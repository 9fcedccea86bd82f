"""Seeded update records, drawn from so few values that ties, repeats and replacements are common."""

import random

STRATEGIES = {
    "random": "'Random'",
    "topk": "'TopK'",
    "weight": "'EdgeWeight'",
    "decay": "'TimeDecay', '10s'",
}
SHAPES = {
    "chain": "g.V('User').outV('Click').sample(4).by({0}).inV('Like').sample(3).by({0})"
    ".inV('Click').sample(2).by({0})",
    "tree": "g.V('User').alias('a').outV('Follows').sample(3).by({0}).inV('Pays').sample(3).by({0})"
    ".select('a').inV('Follows').sample(50).by({0}).select('a').inV('Owns').sample(3).by({0})",
    "undirected": "g.V('Item').inV('Like').sample(2).by({0}).outV('Near').sample(3).by({0})"
    ".outV('Owns').sample(3).by({0})",
}
QUERIES = {
    f"{shape}-{name}": text.format(by) for shape, text in SHAPES.items() for name, by in STRATEGIES.items()
}

GRAPH = """
[graph]
name = "mixed"
clock = "event"
salt = -7

[vertices.User]
id = "string"
features = { taste = "float16[2]", age = "float32" }

[vertices.Item]
features = { category = "int64" }
ttl = "25s"

[edges.Click]
from = "User"
to = "Item"
features = { dwell = "float32", channel = "int64[2]" }

[edges.Like]
from = "Item"
to = "Item"
directed = false
ttl = "20s"

[edges.Near]
from = "Item"
to = "Item"
directed = false
kind = "state"
ttl = "30s"

[edges.Follows]
from = "User"
to = "User"
kind = "state"
features = { dwell = "float32", channel = "int64[2]" }

[edges.Pays]
from = "User"
to = "User"
id = "string"
features = { dwell = "float32" }

[edges.Owns]
from = "User"
to = "Item"
directed = false
id = "int"

[queries]
""" + "".join(f'{name} = "{text}"\n' for name, text in QUERIES.items())

IDS = {
    "User": ["u1", "u2", "7", "zoë", "a-name-of-several-words", "u3"],
    "Item": [7, 0, -1, 2**63 - 1, -(2**63), 5],
}
LAST_TIME = 40
_ENDS = {
    "Click": ("User", "Item"),
    "Like": ("Item", "Item"),
    "Near": ("Item", "Item"),
    "Follows": ("User", "User"),
    "Pays": ("User", "User"),
    "Owns": ("User", "Item"),
}
_FEATURES = {
    "User": ["taste", "age"],
    "Item": ["category"],
    "Click": ["dwell", "channel"],
    "Follows": ["dwell", "channel"],
    "Pays": ["dwell"],
}
_VALUES = {
    "taste": [[0.5, -1.0], [0.0, 0.0], [0.1, 2.0]],
    "age": [0.0, 1.0, 2.0, -3.3],
    "category": [1, 256, -1],
    "dwell": [0.0, 1.0, 2.0],
    "channel": [[0, 0], [1, 256], [256, 1]],
}
_EDGE_IDS = {"Pays": ["p", "é", "a-longer-payment-id"], "Owns": [-1, 1]}


def random_records(seed, count):
    rng = random.Random(seed)
    records = []
    for _ in range(count):
        name = rng.choice([*_ENDS, *_ENDS, *IDS])
        record = {"time": 4 * rng.randrange(LAST_TIME // 4 + 1)}
        if name in IDS:
            record |= {"vertex": name, "id": rng.choice(IDS[name])}
        else:
            src, dst = (rng.choice(IDS[end][: rng.choice([2, 6])]) for end in _ENDS[name])
            record |= {"edge": name, "src": src, "dst": dst}
        if name in ("User", "Item", "Near", "Follows") and rng.random() < 0.25:
            records.append(record | {"delete": True})
            continue
        if name in _ENDS:
            record["weight"] = rng.choice([1.0, 1.0, 1.0, 2.5, 0.0, -1.0])
        if name in _EDGE_IDS:
            record["id"] = rng.choice(_EDGE_IDS[name])
        sent = {f: rng.choice(_VALUES[f]) for f in _FEATURES.get(name, []) if rng.random() < 0.6}
        records.append(record | {"features": sent})
    return records


def write(writer, records):
    """Sends records through the public write methods, one call each."""
    for record in records:
        time, features = record["time"], {name: [value] for name, value in record.get("features", {}).items()}
        if "vertex" in record and "delete" in record:
            writer.delete_vertices(record["vertex"], [record["id"]], time=time)
        elif "vertex" in record:
            writer.set_vertices(record["vertex"], [record["id"]], time=time, features=features)
        elif "delete" in record:
            writer.delete_edges(record["edge"], [record["src"]], [record["dst"]], time=time)
        else:
            ends, ids = ([record["src"]], [record["dst"]]), [record["id"]] if "id" in record else None
            writer.add_edges(
                record["edge"], *ends, time=time, weight=record["weight"], features=features, id=ids
            )
