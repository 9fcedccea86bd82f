"""`python -m tests.sources.debezium.record`: saves what a real Debezium writes for a small history."""

import gzip
import json
import sys
import tempfile
from pathlib import Path

from tests.broker import LocalBroker
from tests.broker.jars import NoBroker
from tests.sources.debezium import bank, topics
from tests.sources.debezium.connect import DEBEZIUM_VERSION, FORMS, Connect, connect_jars, topic_of
from tests.sources.debezium.postgres import NoPostgres, Postgres

RECORDING = Path(__file__).with_name("recording.json.gz")
ACCOUNTS = 24
PARTITIONS = bank.PARTITIONS | {"referrals": 1, "moments": 1}

MORE_TABLES = """
CREATE TABLE referrals (id integer PRIMARY KEY, referrer bigint NOT NULL, referred bigint NOT NULL);
INSERT INTO referrals VALUES (1, 1, 2), (2, 3, 4);
CREATE TABLE moments (
    id integer PRIMARY KEY, one bigint, other bigint,
    on_day date, at_ms timestamp(3), at_us timestamp(6), at_zone timestamptz,
    scaled numeric(12, 3), scaled_negative numeric(12, 3), free numeric, free_negative numeric
);
"""
MORE_ROWS = """
INSERT INTO referrals VALUES (3, 5, 6);
INSERT INTO moments VALUES (
    1, 1, 2,
    '2024-02-29', '2024-02-29 12:34:56.789', '2024-02-29 12:34:56.789012', '2024-02-29 12:34:56.789012+05:30',
    1234.567, -0.129, 12345678901234567890.0123456789, -32.77
);
"""
# With a surrogate key and the default replica identity, neither change names the old ends.
UNUSABLE = "UPDATE referrals SET referred = 7 WHERE id = 1; DELETE FROM referrals WHERE id = 2;"


def record(folder, bootstrap, postgres):
    history = bank.History(seed=1, accounts=ACCOUNTS)
    postgres.run(bank.TABLES + MORE_TABLES + history.transactions(100))
    topics.create(
        bootstrap, {topic_of("bank", f, t): count for f in FORMS for t, count in PARTITIONS.items()}
    )
    with Connect(folder, bootstrap, postgres, "bank", FORMS, PARTITIONS) as connect:
        connect.start(bank.EVERY_ROW_CHANGES, history.transactions(25))
        connect.catch_up()
        postgres.run(history.transactions(45) + MORE_ROWS)
        # The tables are saved without the changes that Helios must reject.
        tables = {table: postgres.rows(table) for table in PARTITIONS}
        postgres.run(UNUSABLE)
        connect.catch_up()
    records = {
        form: {t: topics.read(bootstrap, topic_of("bank", form, t), count) for t, count in PARTITIONS.items()}
        for form in FORMS
    }
    versions = {"debezium": DEBEZIUM_VERSION, "postgres": postgres.run("SHOW server_version")}
    return {"versions": versions, "tables": tables, "records": records}


def main():
    try:
        connect_jars()
        with (
            tempfile.TemporaryDirectory(prefix="helios-debezium-") as folder,
            Postgres() as postgres,
            LocalBroker(Path(folder, "kafka")) as broker,
        ):
            recording = record(folder, broker.bootstrap, postgres)
    except (NoBroker, NoPostgres) as reason:
        sys.exit(f"cannot record: {reason}")
    RECORDING.write_bytes(gzip.compress(json.dumps(recording).encode(), mtime=0))
    print(f"Saved {RECORDING.stat().st_size:,} bytes in {RECORDING}")


if __name__ == "__main__":
    main()
