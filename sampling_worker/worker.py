"""The sampling worker's turn: follow the lease, read, step each partition, and commit it all as one."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader
from helios.cluster.standstills import Standstills
from helios.errors import Unavailable
from helios.log.interface import Address, Fenced, Fetched, Lease, Log, Output, Progress, Trimmed
from sampling_worker.feeds import Feeds
from sampling_worker.held_partition import HeldPartition, Sizes, Surroundings
from sampling_worker.log_ranges import RangeReader
from sampling_worker.pacing import Pacer
from sampling_worker.partition.outbox import Outbox

_FIRST_STEP_BYTES = 4 << 20
_INBOX_CHECK_US = 10_000_000
_logger = logging.getLogger("helios.sampling")


class Step(NamedTuple):
    lease: Lease
    outputs: list[Output]
    progress: dict[int, Progress]
    wants_can_wait: bool


class SamplingWorker:
    def __init__(
        self,
        log: Log,
        worker_id: str,
        partitions: int,
        now_us: Callable[[], int],
        sizes: Sizes | None = None,
        registries: Mapping[str, str] | None = None,
    ) -> None:
        self._log, self._partitions, self._sizes = log, partitions, sizes or Sizes()
        self._step_bytes = min(_FIRST_STEP_BYTES, self._sizes.step_bytes)
        ranges = RangeReader(log.reader(), min(self._sizes.step_bytes, self._sizes.bulk_bytes))
        self._around = Surroundings(log, ranges, CatalogReader(log), self._sizes, now_us)
        self._member, self._reader = log.join(worker_id, partitions), log.reader()
        self._pacer, self.feeds = Pacer(self._reader), Feeds(self._around, registries or {})
        self._inboxes, self._inboxes_checked_us = log.partitions(topics.UPDATES), now_us()
        self._unread: dict[Address, Fetched] = {}
        """What the last poll gave and no step has had room for."""
        self._at_work, self._ran_out = -1, set[int]()
        self.terms: dict[int, int] = {}
        self.held: dict[int, HeldPartition] = {}
        self.stalled: dict[int, str] = {}
        """Partitions that cannot go on, for lack of memory or of updates that nothing else holds."""
        self.standstills = Standstills()

    @property
    def live(self) -> list[int]:
        return [number for number, each in list(self.held.items()) if not each.recovering]

    @property
    def state_bytes(self) -> int:
        return sum(each.state_bytes for each in list(self.held.values()))

    def prepare(self, wait_s: float) -> Step | None:
        try:
            return self._prepare(wait_s)
        except Unavailable:
            # What was read and not committed is read again after a recovery.
            self._discard(list(self.held))
            raise
        except MemoryError:
            if not self.held:
                raise
            self._give_up_a_partition()
            return None

    def _give_up_a_partition(self) -> None:
        """Out of memory, a restart would only meet the same records and take every partition down again."""
        sizes = {number: each.partition.tables.nbytes for number, each in self.held.items()}
        # The one at work may only have been the last straw, so the first time it is the largest that goes.
        again = self._at_work in self._ran_out and self._at_work in sizes
        self._ran_out.add(self._at_work)
        cause = "its worker ran out of memory; give it more, or start more sampling workers"
        self._stall(self._at_work if again else max(sizes, key=sizes.__getitem__), cause)
        self._discard(list(self.held))

    def _prepare(self, wait_s: float) -> Step | None:
        lease, sizes = self._member.lease(), self._sizes
        self._follow(lease)
        outbox = Outbox(self._partitions, sizes.output_bytes, sizes.step_us, self._around.now_us)
        busy = self._work_on_the_past(outbox) | self._work_on_a_checkpoint(outbox) | self._expire(outbox)
        self.standstills.note(self._waits(), self._around.now_us() / 1e6)
        if not self._unread:
            self._poll(0 if busy else self.feeds.longest_wait_s(wait_s), outbox)
        read = self._take_inputs(outbox)
        read += self.feeds.take({number: self.held[number] for number in self.live}, self._step_bytes, outbox)
        for number in self.live:
            self.held[number].open_more(outbox)
        wants_can_wait = self._send_ahead(outbox)
        progress = {n: each.progress() for n, each in self.held.items() if each.uncommitted}
        if not progress:
            return None
        outputs = outbox.outputs()
        self._resize_steps(read, sum(len(value) for _, value in outputs))
        return Step(lease, outputs, progress, wants_can_wait)

    def commit(self, step: Step) -> bool:
        live, inputs = self.live, (topics.HISTORY, topics.WANTS)
        echoes = {at for at, _ in step.outputs if at.topic in inputs and at.partition in live}
        try:
            with self._pacer.committing(echoes, step.wants_can_wait):
                # Together or not at all: a want that is sent twice would never be taken back.
                self._member.commit(step.lease, step.outputs, step.progress)
        except (Fenced, Unavailable) as error:
            _logger.warning(
                "a step was not committed, so partitions %s recover: %s", list(step.progress), error
            )
            self._discard(list(step.progress))
            if isinstance(error, Unavailable):
                raise
            return False
        for number in step.progress:
            self.held[number].uncommitted = False
        return True

    def close(self) -> None:
        for part in (self._member, self._reader, self.feeds, self._around.ranges, self._around.catalogs):
            part.close()

    def _follow(self, lease: Lease) -> None:
        terms = dict(lease.terms)
        moved = [number for number, term in self.terms.items() if terms.get(number) != term]
        self._discard(moved)
        self.terms = terms
        self.stalled = {number: reason for number, reason in self.stalled.items() if number not in moved}
        for number in terms:
            if number not in self.held and number not in self.stalled:  # noqa: SIM102
                if (progress := self._member.recover(number)) is not None:
                    self.held[number] = HeldPartition(number, progress, self._around)
        if self._around.now_us() - self._inboxes_checked_us > _INBOX_CHECK_US:
            self._follow_inboxes()

    def _waits(self) -> Iterator[str]:
        for number in self.terms.keys() - self.held.keys() - self.stalled.keys():
            yield f"partition {number} has waited for Kafka to decide a transaction on progress[{number}]"
        if awaited := self._around.ranges.awaited:
            (topic, number), offset = awaited
            if number in self.held and self.held[number].recovering:
                yield f"the recovery of partition {number} has waited for offset {offset} of {topic}[{number}]"

    def _follow_inboxes(self) -> None:
        """An operator may give `updates` more partitions than the graph has, at any time."""
        self._inboxes_checked_us, known = self._around.now_us(), self._inboxes
        try:
            self._inboxes = max(known, self._log.partitions(topics.UPDATES))
        except Unavailable:
            return
        for address in topics.every(topics.UPDATES, self._inboxes)[known:]:
            if (number := address.partition % self._partitions) in self.live:
                self._reader.seek(address, self.held[number].offsets.get(address, 0))

    def _inputs_of(self, number: int) -> list[Address]:
        inboxes = [Address(topics.UPDATES, inbox) for inbox in range(number, self._inboxes, self._partitions)]
        return [Address(topics.HISTORY, number), Address(topics.WANTS, number), *inboxes]

    def _discard(self, numbers: list[int]) -> None:
        self.feeds.drop(numbers)
        for number in numbers:
            if self.held.pop(number, None):
                for address in self._inputs_of(number):
                    self._reader.drop(address)
                    self._unread.pop(address, None)

    def _work_on_the_past(self, outbox: Outbox) -> bool:
        """One piece of one recovery, or else of one backfill. Says whether there was any."""
        for number, held in list(self.held.items()):
            if not held.recovering:
                continue
            try:
                self._at_work = number
                next(held.recovering)
                return True
            except StopIteration:
                held.recovering = None
                for address in self._inputs_of(number):
                    self._reader.seek(address, held.offsets.get(address, 0))
            except Trimmed as error:
                self._stall(number, error)
        backfilling = next((each for each in self.held.values() if each.backfilling), None)
        if backfilling:
            self._at_work = backfilling.partition.number
            backfilling.backfill(outbox)
        return backfilling is not None

    def _work_on_a_checkpoint(self, outbox: Outbox) -> bool:
        """One at a time, so that only one partition's state is ever held twice."""
        due = [self.held[number] for number in self.live if self.held[number].checkpointing]
        if due:
            max(due, key=lambda each: each.checkpoint_begun).checkpoint(outbox)
        return bool(due)

    def _expire(self, outbox: Outbox) -> bool:
        expiring = next((self.held[number] for number in self.live if self.held[number].expiring), None)
        if expiring:
            self._at_work = expiring.partition.number
            expiring.expire(outbox)
        return expiring is not None

    def _poll(self, wait_s: float, outbox: Outbox) -> None:
        try:
            self._unread = self._pacer.poll(self._step_bytes, wait_s)
        except Trimmed as error:
            number = error.address.partition % self._partitions
            if error.address.topic != topics.HISTORY:
                self.held[number].skip_trimmed(error, outbox)
                self._reader.seek(error.address, error.start)
            else:
                self._stall(number, error)

    def _take_inputs(self, outbox: Outbox) -> int:
        """Until the step is full, and at least something. Gives the bytes that it took."""
        read = 0
        for address in list(self._unread):
            held = self.held[address.partition % self._partitions]
            if held.expiring or (read and outbox.full):
                continue
            self._at_work, fetched = held.partition.number, self._unread.pop(address)
            count = held.take(address, fetched, outbox)
            read += sum(map(len, fetched.values[:count]))
            if count < len(fetched.values):
                self._unread[address] = fetched.starting_at(count)
        return read

    def _send_ahead(self, outbox: Outbox) -> bool:
        """Says whether no answer waits for the step's wants. Another worker's wants may always be urgent."""
        live = self.live
        can_wait = len(live) == self._partitions
        for number, wants in outbox.settle_wants():
            can_wait &= number in live and not outbox.full and self.held[number].send_ahead(wants, outbox)
        return can_wait

    def _stall(self, number: int, cause: Trimmed | str) -> None:
        self.stalled[number] = f"partition {number} has stopped rather than give partial samples: {cause}"
        _logger.error("%s", self.stalled[number])
        self._discard([number])

    def _resize_steps(self, read: int, written: int) -> None:
        """Larger steps publish a busy row less often, so they grow under backlog, as far as they can be finished."""
        if read and self._unread:
            self._step_bytes = min(self._step_bytes, max(read, self._step_bytes // 2))
        elif read >= self._step_bytes // 2:
            fitting = read * self._sizes.output_bytes // max(written, 1)
            self._step_bytes = max(1, min(4 * self._step_bytes, fitting, self._sizes.step_bytes))
