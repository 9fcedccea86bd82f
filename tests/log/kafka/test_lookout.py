"""A consumer that stops fetching is replaced, and one that has nothing to fetch is not."""

import pytest

from helios.log.kafka import lookout
from helios.log.kafka.log import KafkaLog
from tests.log.kafka.test_log import open_transaction
from tests.log.waiting import PARTITIONS, A, B, read_to, until

ENOUGH_ROUNDS = 4 * (lookout.ROUNDS_BETWEEN_QUESTIONS + lookout.FIRST_PATIENCE_ROUNDS)


@pytest.fixture
def log(kafka, graph, closed, monkeypatch):
    monkeypatch.setattr(lookout, "ROUND_S", 0.05)
    log = closed(KafkaLog(kafka, graph))
    log.create("history", PARTITIONS)
    return log


def stop_fetching(reader, address):
    """Behind the reader's back, and with no error."""
    reader._consumer.pause([reader._topics.locate(address)])


def test_a_partition_that_stops_beside_a_busy_one_goes_on_with_nothing_lost_or_repeated(log, closed, caplog):
    reader, written, seen = closed(log.reader()), [], {A: [], B: []}
    log.append([(A, b"before")])
    reader.seek(A, 0)
    assert read_to(reader, A, 1) == [b"before"]
    reader.seek(B, 0)
    stop_fetching(reader, A)
    log.append([(A, b"after")])

    def take_one():
        for address, fetched in reader.poll(1, 0.05).items():
            seen[address] += fetched.values

    def arrives():
        for _ in range(2):  # more than is taken, so the reader holds some when its consumer is replaced
            written.append(str(len(written)).encode())
            log.append([(B, written[-1])])
        take_one()
        return seen[A]

    until(arrives)
    until(lambda: take_one() or seen[B][-1] == written[-1])
    assert seen == {A: [b"after"], B: written}
    assert "history[0] that do not arrive" in caplog.text


def test_seeking_again_and_again_does_not_hide_a_stuck_consumer(log, closed):
    reader = closed(log.reader())
    reader.seek(A, 0)
    reader.poll(99, 0)
    stop_fetching(reader, A)
    log.append([(A, b"late")])

    def arrives():
        reader.seek(A, 0)
        return (fetched := reader.poll(99, 0.2).get(A)) and fetched.values

    assert until(arrives) == [b"late"]


def test_neither_an_idle_partition_nor_an_open_transaction_is_blamed_on_the_consumer(
    kafka, graph, log, closed
):
    producer = open_transaction(kafka, graph, f"{graph}.history", b"undecided")
    reader = closed(log.reader())
    consumer = reader._consumer
    for address in (A, B):
        reader.seek(address, 0)
    while reader._lookout._rounds < ENOUGH_ROUNDS:
        assert reader.poll(99, 0.1) == {}
    assert reader._consumer is consumer
    producer.abort_transaction(30)
