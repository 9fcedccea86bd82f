"""Writes the data folder that the upgrade test opens. Run it with the release whose formats are to be kept:

    PYTHONPATH=RELEASE_CHECKOUT python -P tests/upgrades/stored_graph.py tests/upgrades/format-1.tar.xz

Its history is trimmed, so the checkpoints are all that holds the first updates.
"""

import sqlite3
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path
from random import Random

import urllib3

from tests.cluster import Cluster, eventually

FEATURES = 'features = { emb = "float32[150]", n = "int64" }'
GRAPH = f"""
[graph]
name = "kept"
partitions = 2
clock = "event"
history_retention = "1s"
[vertices]
U = {{ id = "string", ttl = "300s", {FEATURES} }}
[edges]
Kept = {{ from = "U", to = "U", id = "string", {FEATURES} }}
Expiring = {{ from = "U", to = "U", id = "string", ttl = "100s", {FEATURES} }}
State = {{ from = "U", to = "U", kind = "state", {FEATURES} }}
[queries]
q = "g.V('U').outV('Kept').sample(8).outV('Expiring').sample(8).by('TopK').outV('State').sample(8)"
"""
USERS = [f"u{number}" for number in range(10)]


def records(round):
    """A round is 20 s later than the one before."""
    rng = Random(round)
    for _ in range(60):
        kind = rng.choice(["Kept", "Expiring", "State", "U"])
        sent = rng.choice([{}, {}, {"n": rng.randrange(9)}, {"emb": [rng.randrange(3)] * 150}])
        record = {"time": 20 * round + rng.randrange(20), "features": sent}
        if kind == "U":
            yield record | {"vertex": kind, "id": rng.choice(USERS)}
            continue
        record |= {"edge": kind, "src": rng.choice(USERS[:5]), "dst": rng.choice(USERS)}
        if kind != "State":
            yield record | {"id": "e" * rng.choice([1, 1, 30])}
        else:
            yield record | ({"delete": True, "features": {}} if rng.random() < 0.2 else {})


def send(cluster, round):
    response = urllib3.request(
        "POST", f"{cluster.url}/v1/updates?wait=true", json=list(records(round)), timeout=60
    )
    assert response.status == 200, response.data


def _history_is_trimmed(path):
    with closing(sqlite3.connect(path)) as sql:
        return sql.execute("SELECT min(start) > 3 FROM partitions WHERE topic = 'history'").fetchone()[0]


def main(archive):
    with tempfile.TemporaryDirectory() as folder:
        with Cluster(folder, GRAPH, "--checkpoint-seconds", 0.2) as cluster:
            for round in range(6):
                send(cluster, round)
            eventually(lambda: send(cluster, 5) or _history_is_trimmed(cluster.data_dir / "log.sqlite"))
        with cluster.start("--checkpoint-seconds", 3600).client:
            send(cluster, 6)  # which no checkpoint holds
            cluster.stop()
        with closing(sqlite3.connect(cluster.data_dir / "log.sqlite")) as sql:
            sql.execute("VACUUM")

        def anonymous(entry):
            return (
                None
                if Path(entry.name).name.startswith("LOG")
                else entry.replace(uname="", gname="", deep=False)
            )

        with tarfile.open(archive, "w:xz") as tar:
            tar.add(cluster.data_dir, "data", filter=anonymous)


if __name__ == "__main__":
    main(sys.argv[1])
