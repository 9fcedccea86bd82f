"""A real PostgreSQL changes under a real Debezium, while Helios reads along and its samplers are killed."""

import os
import random
import signal
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import helios
from tests.broker.jars import NoBroker
from tests.cluster import Cluster
from tests.sources.debezium import bank, topics
from tests.sources.debezium.connect import FORMS, Connect, connect_jars, topic_of
from tests.sources.debezium.graph import BANK_EDGES, assert_accounts, assert_edges, graph_file
from tests.sources.debezium.postgres import NoPostgres, Postgres

pytestmark = pytest.mark.soak

ACCOUNTS = 600  # so many that a wrong row is seldom put right by a later change
KILLS, KILL_EVERY_S = 8, 3


@pytest.fixture
def postgres():
    try:
        server = Postgres()
        connect_jars()
    except (NoBroker, NoPostgres) as reason:
        pytest.skip(f"DEBEZIUM IS NOT TESTED: {reason}")
    with server:
        yield server


@contextmanager
def killing_samplers(cluster):
    """Gives a function that says how many have been killed so far."""
    killed, done, draw = set(), threading.Event(), random.Random(0)

    def kill():
        with helios.Client(cluster.url) as client:
            while not done.wait(KILL_EVERY_S):
                samplers = [each for each in client.status()["workers"] if each["role"] == "sampling"]
                # Status believes in a killed worker for a few seconds.
                if pids := {each["pid"] for each in samplers if each["alive"] and each["ready"]} - killed:
                    os.kill(pid := draw.choice(sorted(pids)), signal.SIGKILL)
                    killed.add(pid)

    def count():
        assert not killer.done(), killer.exception()
        return len(killed)

    with ThreadPoolExecutor(1) as pool:
        killer = pool.submit(kill)
        try:
            yield count
        finally:
            done.set()
        killer.result()


@pytest.mark.parametrize("form", FORMS)
def test_the_graph_equals_the_tables(postgres, kafka, tmp_path, form):
    prefix, history = f"bank-{uuid.uuid4().hex[:8]}", bank.History(seed=form, accounts=ACCOUNTS)
    partitions = {topic_of(prefix, form, table): count for table, count in bank.PARTITIONS.items()}
    topics.create(kafka, partitions)
    postgres.run(bank.TABLES + history.transactions(2000))

    graph = graph_file(prefix, {form: BANK_EDGES})
    with (
        Cluster(tmp_path / "helios", graph, "--samplers", 2, kafka=kafka) as cluster,
        Connect(tmp_path / "connect", kafka, postgres, prefix, [form], bank.PARTITIONS) as connect,
    ):
        connect.start(bank.EVERY_ROW_CHANGES, history.transactions(500))
        with killing_samplers(cluster) as kills:
            rounds = 0
            while rounds < 100 or kills() < KILLS:
                postgres.run(history.transactions(25 if rounds < 100 else 2))
                rounds += 1
                time.sleep(0.25)
            connect.catch_up()
            killed = kills()
        cluster.client.barrier()

        seen = Counter(
            topics.operation(each) for item in partitions.items() for each in topics.read(kafka, *item)
        )
        print(f"{killed} samplers were killed during {seen.total()} records: {dict(seen)}")
        assert all(seen[operation] > 500 for operation in ("r", "c", "u", "d", "tombstone")), seen

        assert_accounts(cluster.client, form, postgres.rows("accounts"), ACCOUNTS)
        for edge in BANK_EDGES:
            assert_edges(cluster.client, form, edge, postgres.rows(edge.table), ACCOUNTS)
        status = cluster.client.status()
        assert status["updates"]["rejected"] == 0
        assert not any(source["rejected"] or source["lost"] for source in status["sources"].values())
        assert "Traceback" not in cluster.output
