"""Seeded update records, drawn from so few values that ties, repeats and replacements are common."""

import random
from collections import defaultdict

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
    "filtered": "g.V('User').alias('a').outV('Click').has('dwell', gte(1)).last('24s').sample(3).by({0})"
    ".inV('Like').has('weight', within(1, -1)).last('1m').sample(3).by({0})"
    ".outV('Near').last('16s').sample(2).by({0})"
    ".select('a').inV('Follows').has('dwell', lt(2)).has('weight', neq(0)).sample(2).by({0})"
    ".outV('Pays').has('dwell', eq(0)).sample(2).by({0}).outV('Click').sample(2).by({0})",
    "categories": "g.V('User').outV('Follows').has('tie', within('kin', 'a, (b)')).sample(3).by({0})"
    ".outV('Click').has('device', neq('phone')).sample(3).by({0})"
    ".inV('Click').has('device', eq('télé')).has('weight', gt(0)).sample(2).by({0})",
}
QUERIES = {
    f"{shape}-{name}": text.format(by) for shape, text in SHAPES.items() for name, by in STRATEGIES.items()
}
FILTERED = [name for name, text in QUERIES.items() if ".has(" in text]

GRAPH = """
[graph]
name = "mixed"
clock = "event"
salt = -7

[vertices.User]
id = "string"
features = { taste = "float16[2]", age = "float32", job = { values = ["baker", "nurse"] } }

[vertices.Item]
features = { category = "int64", brand = { buckets = 1000 } }
ttl = "25s"

[edges.Click]
from = "User"
to = "Item"
features = { dwell = "float32", channel = "int64[2]", device = { buckets = 2 } }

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
features = { dwell = "float32", channel = "int64[2]", tie = { values = ["work", "kin", "a, (b)"] } }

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
    "User": ["taste", "age", "job"],
    "Item": ["category", "brand"],
    "Click": ["dwell", "channel", "device"],
    "Follows": ["dwell", "channel", "tie"],
    "Pays": ["dwell"],
}
_VALUES = {
    "taste": [[0.5, -1.0], [0.0, 0.0], [0.1, 2.0]],
    "age": [0.0, 1.0, 2.0, -3.3],
    "category": [1, 256, -1],
    "dwell": [0.0, 1.0, 2.0],
    "channel": [[0, 0], [1, 256], [256, 1]],
    "job": ["baker", "nurse", "not listed"],
    "brand": ["7", "a-brand-of-several-words"],
    "device": ["phone", "télé", "watch"],
    "tie": ["work", "kin", "a, (b)", "not listed", "nor this"],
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


def random_traversal(rng, edges, method):
    """A query with the method "walks" or "ppr", over some of the edge types that a graph file declares."""
    step = rng.choice(["outV", "inV", "bothV", "bothV"])
    ends = {"outV": [("from", "to")], "inV": [("to", "from")]}
    both = [("from", "to"), ("to", "from")]
    moves = [
        (edge[near], name, edge[far])
        for name, edge in edges.items()
        for near, far in (ends.get(step, both) if edge.get("directed", True) else both)
    ]
    reached, named = [rng.choice(moves)[0]], {}
    for _ in range(rng.choice([1, 2, 3, 8])):
        _, name, far = rng.choice([move for move in moves if move[0] in reached])
        reached.append(far)
        named[name] = repr(name)
    if method == "ppr":
        alpha, epsilon = rng.choice([0.15, 0.462, 0.9]), rng.choice([1, 0.02, 1e-3, 1e-6])
        arguments = f"{rng.choice([1, 3, 100])}, alpha={alpha}, epsilon={epsilon}"
        bias = rng.choice(["'Random'", "'EdgeWeight'"])
    else:
        p, q = rng.choice([(1, 1), (1, 1), (0.5, 2), (4, 0.25), (1, 3), (0.1, 1), (2, 5)])
        time = rng.choice([None, "forward", "backward"])
        arguments = f"{rng.randint(1, 3)}, length={rng.choice([1, 4, 9])}, time={time!r}, p={p}, q={q}"
        half_life = rng.choice(["0.1s", "3s", "1h"])
        bias = rng.choice(["'Random'", "'EdgeWeight'", "'Linear'", f"'TimeDecay', '{half_life}'"])
    return f"g.V('{reached[0]}').{step}({', '.join(named.values())}).{method}({arguments}).by({bias})"


def write(writer, records):
    """Sends records through the public write methods, one call each."""
    for record in records:
        _write_alike(writer, [record])


def write_in_batches(writer, records):
    """The same, with one call for all the records that have the same type and fields."""
    batches = defaultdict(list)
    for record in records:
        shape = record.get("vertex"), record.get("edge"), *sorted(record), *sorted(record.get("features", {}))
        batches[shape].append(record)
    for batch in batches.values():
        _write_alike(writer, batch)


def _write_alike(writer, records):
    first = records[0]
    columns = {key: [record[key] for record in records] for key in first}
    features = {name: [each[name] for each in columns["features"]] for name in first.get("features", {})}
    if "vertex" in first and "delete" in first:
        writer.delete_vertices(first["vertex"], columns["id"], time=columns["time"])
    elif "vertex" in first:
        writer.set_vertices(first["vertex"], columns["id"], time=columns["time"], features=features)
    elif "delete" in first:
        writer.delete_edges(first["edge"], columns["src"], columns["dst"], time=columns["time"])
    else:
        options = {key: columns.get(key) for key in ("time", "weight", "id")}
        writer.add_edges(first["edge"], columns["src"], columns["dst"], features=features, **options)
