"""A real Kafka Connect, standalone, that runs Debezium's PostgreSQL connector."""

import subprocess
import time
from pathlib import Path

from tests.broker.jars import KAFKA_VERSION, resolved
from tests.broker.local import free_ports
from tests.cluster import START_S, eventually

DEBEZIUM_VERSION = "3.3.2.Final"
JSON = "org.apache.kafka.connect.json.JsonConverter"

FORMS = {
    "schemas": {},
    # Without its schema, a decimal's bytes have no scale.
    "plain": {
        "key.converter": JSON,
        "key.converter.schemas.enable": "false",
        "value.converter": JSON,
        "value.converter.schemas.enable": "false",
        "decimal.handling.mode": "string",
    },
}

PAUSE = 1  # an advisory lock, which each snapshot asks for before it reads the first table


def connect_jars():
    return resolved(
        f"debezium-{DEBEZIUM_VERSION}-connect-{KAFKA_VERSION}",
        f"org.apache.kafka:connect-runtime:{KAFKA_VERSION}",
        f"io.debezium:debezium-connector-postgres:{DEBEZIUM_VERSION}",
    )


def topic_of(prefix, form, table):
    return f"{prefix}-{form}.public.{table}"


class Connect:
    """Has a connector for each of `forms`. It is killed at the end of a `with`."""

    def __init__(self, folder, bootstrap, postgres, prefix, forms, tables):
        self._folder, self._bootstrap, self._postgres = Path(folder), bootstrap, postgres
        self._prefix, self._forms, self._tables = prefix, forms, tables
        self._output, self._process = self._folder / "connect.log", None

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if self._process:
            self._process.kill()
            self._process.wait()
            if kind:
                print(self._output.read_text(errors="replace")[-5000:])

    def start(self, before_snapshot, during_snapshot):
        """Runs two scripts whose changes are streamed after the snapshot, which lacks them.

        The snapshot shows the moment of the slot's creation, but bears the time at which it began.
        So the first script's changes are newer than its rows, and yet have earlier times.
        """
        self._postgres.run("CREATE TABLE ticks (id serial PRIMARY KEY)")
        self._postgres.run("CREATE PUBLICATION every FOR ALL TABLES")
        with self._postgres.advisory_lock(PAUSE):
            self._launch()
            self._wait_for_each("pg_replication_slots WHERE confirmed_flush_lsn IS NOT NULL")
            self._postgres.run(before_snapshot)
            self._wait_for_each("pg_locks WHERE locktype = 'advisory' AND NOT granted")
            self._postgres.run(during_snapshot)

    def catch_up(self):
        """Until Kafka has every change so far. A slot moves past only what the broker has acknowledged."""
        self._wait_for_each("pg_stat_replication WHERE state = 'streaming'")
        end = self._postgres.run("SELECT pg_current_wal_insert_lsn()")
        tick = "INSERT INTO ticks DEFAULT VALUES"  # a slot moves only when there is a later change
        self._wait_for_each(f"pg_replication_slots WHERE confirmed_flush_lsn > '{end}'", tick)

    def _wait_for_each(self, rows, first=""):
        def each_has_a_row():
            assert self._process.poll() is None, "Kafka Connect has stopped"
            assert "unrecoverable exception" not in self._output.read_text(errors="replace")
            time.sleep(0.3)  # each look starts two processes
            return int(self._postgres.run(f"{first}; SELECT count(*) FROM {rows}")) == len(self._forms)

        eventually(each_has_a_row, START_S)

    def _launch(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        files = {"worker": self._worker()} | {form: self._connector(form) for form in self._forms}
        for name, settings in files.items():
            lines = (f"{key}={value}\n" for key, value in settings.items())
            (self._folder / f"{name}.properties").write_text("".join(lines))
        command = ["java", "-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
        command += ["-cp", f"{connect_jars()}/*", "org.apache.kafka.connect.cli.ConnectStandalone"]
        command += [f"{name}.properties" for name in files]
        with self._output.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._process = subprocess.Popen(command, cwd=self._folder, **streams)

    def _worker(self):
        return {
            "bootstrap.servers": self._bootstrap,
            "listeners": f"http://127.0.0.1:{free_ports(1)[0]}",
            "key.converter": JSON,
            "value.converter": JSON,
            "offset.storage.file.filename": "offsets",
            "offset.flush.interval.ms": 500,
            "plugin.discovery": "service_load",  # scanning every class is slow
        }

    def _connector(self, form):
        return FORMS[form] | {
            "name": form,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "database.hostname": "127.0.0.1",
            "database.port": self._postgres.port,
            "database.user": self._postgres.user,
            "database.password": self._postgres.password,
            "database.dbname": self._postgres.database,
            "plugin.name": "pgoutput",
            "publication.name": "every",
            "slot.name": form,
            "topic.prefix": f"{self._prefix}-{form}",
            "topic.creation.default.partitions": 1,
            "topic.creation.default.replication.factor": -1,
            "table.include.list": ",".join(f"public.{table}" for table in ("ticks", *self._tables)),
            "snapshot.select.statement.overrides": "public.ticks",
            "snapshot.select.statement.overrides.public.ticks": (
                f"SELECT * FROM ticks WHERE (SELECT true FROM pg_advisory_lock_shared({PAUSE}))"
            ),
            "snapshot.delay.ms": 5000,
            "poll.interval.ms": 50,
            "status.update.interval.ms": 500,
        }
