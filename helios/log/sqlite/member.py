"""The samplers' group on SQLite: a table of members, and one of who holds which partition in which term."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from sqlite3 import Connection

from helios.errors import Unavailable
from helios.log.interface import Lease, Output, Progress
from helios.log.progress_format import encode_progress
from helios.log.rules import Terms, check_sizes, check_terms, deal
from helios.log.sqlite.database import Database, Locked
from helios.log.sqlite.records import progress_of

LEASE_S = 10.0
RENEWALS_PER_LEASE = 10
LONGEST_STEP_S = 300.0  # as on Kafka
RENEWAL_WAIT_S = 0.02

logger = logging.getLogger(__name__)


class SqliteMember:
    """A lease ends only when another member takes it. A thread signs for it while the caller is busy."""

    def __init__(
        self,
        writes: Database,
        reads: Database,
        insert: Callable[[Connection, Sequence[Output]], None],
        worker_id: str,
        partitions: int,
    ) -> None:
        self._writes, self._reads, self._insert = writes, reads, insert
        self._worker_id = worker_id
        self._partitions = partitions
        self._token = uuid.uuid4().hex
        self._retired = threading.Event()
        self._first_seen_s: dict[tuple[str, float], float] = {}
        """When each member's latest signature was first seen, on this process's monotonic clock."""
        with writes.writing() as sql:
            sql.execute("UPDATE leases SET term = term + 1 WHERE worker_id = ?", (worker_id,))
            # A newcomer has watched nobody, and only the wall clock tells it who was gone before it came.
            sql.execute("DELETE FROM members WHERE abs(renewed_s - ?) > ?", (time.time(), LEASE_S))
            self._sign(sql)
            self._deal(sql)
        self._renewed_at = self._signed_at = time.monotonic()
        threading.Thread(
            target=self._keep_signing, args=(writes.another(),), name="lease", daemon=True
        ).start()

    def lease(self) -> Lease:
        if self._renewal_is_due():
            with suppress(Locked):
                with self._writes.writing(RENEWAL_WAIT_S) as sql:
                    self._renew(sql)
                self._renewed_at = self._note_signature()
        with self._reads.reading() as sql:
            return Terms(self._held(sql))

    def recover(self, partition: int) -> Progress | None:
        with self._reads.reading() as sql:
            return progress_of(sql, partition)

    def commit(self, lease: Lease, outputs: Sequence[Output], progress: Mapping[int, Progress]) -> None:
        check_sizes(outputs)
        rows = [(int(partition), encode_progress(each)) for partition, each in progress.items()]
        with self._writes.writing() as sql:
            check_terms(lease.terms, self._held(sql), progress)
            self._insert(sql, outputs)
            sql.executemany("REPLACE INTO progress VALUES (?, ?)", rows)
            # Under load `lease` may never find the file free, so commits count as signs of life.
            if renewing := self._renewal_is_due():
                self._renew(sql)
        if renewing:
            self._renewed_at = self._note_signature()

    def close(self) -> None:
        self._retired.set()
        # If the log cannot be written, the lease runs out by itself.
        with suppress(Unavailable), self._writes.writing(LEASE_S / 2) as sql:
            sql.execute("DELETE FROM members WHERE token = ?", (self._token,))
            self._deal(sql)

    def _keep_signing(self, database: Database) -> None:
        with closing(database):
            while not self._retired.wait(period_s := LEASE_S / RENEWALS_PER_LEASE):
                is_stuck = time.monotonic() - self._renewed_at > LONGEST_STEP_S
                if not is_stuck and time.monotonic() - self._signed_at > 1.5 * period_s:
                    with suppress(Unavailable):  # the caller's next call meets the same error
                        statement = "UPDATE members SET renewed_s = ? WHERE token = ?"
                        database.write_alone(statement, (time.time(), self._token))
                        self._note_signature()

    def _note_signature(self) -> float:
        self._excuse_others_if_held_up()
        self._signed_at = time.monotonic()
        return self._signed_at

    def _excuse_others_if_held_up(self) -> None:
        """What held this member up (a locked file, a suspended machine) may have held up the others too."""
        if time.monotonic() - self._signed_at >= LEASE_S / 2:
            self._first_seen_s = {}

    def _renewal_is_due(self) -> bool:
        waited_s = time.monotonic() - self._renewed_at
        return not self._retired.is_set() and waited_s >= LEASE_S / RENEWALS_PER_LEASE

    def _renew(self, sql: Connection) -> None:
        row = sql.execute("SELECT token FROM members WHERE worker_id = ?", (self._worker_id,)).fetchone()
        if row is not None and row[0] != self._token:
            logger.warning(
                "another sampling worker has taken the ID %s; this one stays idle", self._worker_id
            )
            self._retired.set()
            return
        self._sign(sql)
        self._expire_others(sql)
        self._deal(sql)

    def _sign(self, sql: Connection) -> None:
        sql.execute("REPLACE INTO members VALUES (?, ?, ?)", (self._worker_id, self._token, time.time()))

    def _expire_others(self, sql: Connection) -> None:
        """A signature is only watched for a change, so the wall clock in it may jump."""
        self._excuse_others_if_held_up()
        now_s, seen_s = time.monotonic(), self._first_seen_s
        signatures = sql.execute("SELECT token, renewed_s FROM members WHERE token != ?", (self._token,))
        self._first_seen_s = {signature: seen_s.get(signature, now_s) for signature in signatures}
        sql.executemany(
            "DELETE FROM members WHERE token = ?",
            [(token,) for (token, _), at_s in self._first_seen_s.items() if now_s - at_s > LEASE_S],
        )

    def _deal(self, sql: Connection) -> None:
        members = [worker_id for (worker_id,) in sql.execute("SELECT worker_id FROM members")]
        before = dict(sql.execute("SELECT number, worker_id FROM leases"))
        after = deal(before, members, self._partitions)
        sql.executemany(
            "INSERT INTO leases VALUES (?, ?, 1) "
            "ON CONFLICT (number) DO UPDATE SET worker_id = excluded.worker_id, term = term + 1",
            [(n, after.get(n)) for n in range(self._partitions) if after.get(n) != before.get(n)],
        )

    def _held(self, sql: Connection) -> dict[int, int]:
        query = "SELECT number, term FROM leases JOIN members USING (worker_id) WHERE token = ? ORDER BY 1"
        return dict(sql.execute(query, (self._token,)))
