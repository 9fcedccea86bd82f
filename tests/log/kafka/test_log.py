"""Topics, transactions and reading, on a real broker."""

import time
from concurrent.futures import ThreadPoolExecutor
from threading import Thread

import pytest
from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from helios.errors import Unavailable
from helios.log.interface import Address, Fenced, Progress
from helios.log.kafka.log import KafkaLog
from tests.broker import local_broker
from tests.log.waiting import PARTITIONS, A, B, contents, read_to, recovered, settle, until


@pytest.fixture
def log(kafka, graph, closed):
    log = closed(KafkaLog(kafka, graph))
    log.create("history", PARTITIONS)
    return log


def open_transaction(kafka, transactional_id, topic, value):
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": transactional_id})
    producer.init_transactions(30)
    producer.list_topics(topic, 30)
    producer.begin_transaction()
    producer.produce(topic, value, partition=0)
    assert producer.flush(30) == 0
    return producer


def test_racing_creates_all_succeed(kafka, graph, closed):
    logs = [closed(KafkaLog(kafka, graph)) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for partitions in (2, 5):
            list(pool.map(lambda log, n=partitions: log.create("wants", n), logs))
            assert [log.partitions("wants") for log in logs] == [partitions] * 4


def test_a_topic_that_a_stock_producer_made_is_grown_and_kept(kafka, graph, log):
    name, admin = f"{graph}.updates", AdminClient({"bootstrap.servers": kafka})
    admin.create_topics([NewTopic(name, 1)])[name].result()
    producer = Producer({"bootstrap.servers": kafka, "enable.idempotence": True})
    for value in (b"{}", None):
        producer.produce(name, value)
    assert producer.flush(30) == 0

    def retention_ms():
        (answer,) = admin.describe_configs([ConfigResource("topic", name)]).values()
        return answer.result()["retention.ms"].value

    log.create("updates", 3)
    until(lambda: retention_ms() == "-1")
    assert log.partitions("updates") == 3 and contents(log, Address("updates", 0)) == [b"{}", b""]
    log.create("updates", 3, retention_s=3600)
    until(lambda: retention_ms() == "3600000")


def test_append_each_writes_no_markers(log):
    log.append_each([(address, bytes([n])) for n in range(100) for address in (A, B)])
    assert log.ends([A, B]) == {A: 100, B: 100}
    assert contents(log, B) == [bytes([n]) for n in range(100)]


def test_a_slow_reader_gets_records_on_both_sides_of_each_end_it_met(log, closed):
    reader = closed(log.reader())
    reader.seek(A, 0)
    assert reader.poll(99, 0.2) == {}
    for n in range(4):
        log.append([(A, bytes([n]))])
        time.sleep(0.15)  # The consumer queues an end-of-partition event behind the record.
    assert read_to(reader, A, 4) == [bytes([n]) for n in range(4)]


def test_ends_count_an_open_transaction_and_readers_pass_it_once_aborted(kafka, graph, log, closed):
    producer = open_transaction(kafka, graph, f"{graph}.history", b"aborted")
    assert log.ends([A]) == {A: 1}
    reader = closed(log.reader())
    reader.seek(A, 0)
    assert reader.poll(99, 0.3) == {}
    producer.abort_transaction(30)
    assert read_to(reader, A, 2) == []


def test_a_restarted_writer_aborts_what_its_predecessor_left_open(kafka, graph, log, closed):
    predecessor = open_transaction(kafka, f"{graph}.writer.w", f"{graph}.history", b"undecided")
    closed(KafkaLog(kafka, graph, writer_id="w")).append([(A, b"new"), (B, b"new")])
    assert contents(log, A) == [b"new"]
    with pytest.raises(KafkaException):
        predecessor.commit_transaction(30)


def test_a_fenced_writer_fails_once_and_recovers(kafka, graph, log, closed):
    first, second = (closed(KafkaLog(kafka, graph, writer_id="w")) for _ in range(2))
    first.append([(A, b"1"), (B, b"1")])
    second.append([(A, b"2"), (B, b"2")])
    with pytest.raises(Unavailable, match="cannot append"):
        first.append([(A, b"lost"), (B, b"lost")])
    first.append([(A, b"3"), (B, b"3")])
    assert contents(log, A) == contents(log, B) == [b"1", b"2", b"3"]


def test_a_write_ends_whatever_delivery_reports_are_asked_for(kafka, graph, log):
    quiet = KafkaLog(kafka, graph, {"delivery.report.only.error": True})
    writing = Thread(target=quiet.append, args=([(A, b"1")],), daemon=True)
    writing.start()
    until(lambda: not writing.is_alive(), 30)
    quiet.close()
    assert contents(log, A) == [b"1"]


def test_a_reader_stops_at_a_damaged_record_and_says_why(tmp_path, graph, closed):
    with local_broker(tmp_path) as broker:
        log = closed(KafkaLog(broker.bootstrap, graph, {"check.crcs": True}))
        log.create("history", 1)
        for value in (b"before", b"damaged", b"behind"):
            log.append([(A, value)])
        (segment,) = (tmp_path / "data" / f"{graph}.history-0").glob("*.log")
        with segment.open("r+b") as file:
            file.seek(file.read().index(b"damaged"))
            file.write(b"D")
        reader, seen, errors = closed(log.reader()), [], []
        reader.seek(A, 0)

        def poll():
            try:
                seen.extend(value for each in reader.poll(99, 0.1).values() for value in each.values)
            except Unavailable as error:
                errors.append(str(error))
            return len(errors) == 3 or b"behind" in seen

        until(poll)
        assert seen in ([], [b"before"]) and "CRC" in errors[-1]


def test_every_client_outlives_a_killed_broker(tmp_path, graph, closed):
    def succeeds(call):
        try:
            call()
        except (Unavailable, Fenced):
            return False
        return True

    with local_broker(tmp_path) as broker:
        log = closed(KafkaLog(broker.bootstrap, graph))
        member, reader = closed(log.join("a", PARTITIONS)), closed(log.reader())
        member.commit(*settle(member), [(A, b"before")], {0: Progress({A: 1}, b"")})
        log.append([(B, b"1"), (B, b"2")])
        log.append([(B, b"3")])
        reader.seek(A, 0)
        assert read_to(reader, A, 2) == [b"before"]
        lease = member.lease()

        broker.kill()
        assert reader.poll(99, 0.5) == {}
        calls = [
            lambda: log.ends([A]),
            lambda: log.progress(PARTITIONS),
            lambda: log.append([(B, b"lost")]),
            lambda: log.append([(B, b"lost")] * 2),
            lambda: member.commit(lease, [(A, b"lost")], {0: Progress({A: 2}, b"")}),
        ]
        with ThreadPoolExecutor(len(calls)) as pool:
            assert not any(pool.map(succeeds, calls))

        broker.start()
        until(lambda: succeeds(lambda: log.append([(B, b"4"), (B, b"5")])))
        log.append([(B, b"6")])
        (lease,) = settle(member)
        assert recovered(member, 0).offsets == {A: 1}
        until(
            lambda: succeeds(lambda: member.commit(*settle(member), [(A, b"after")], {0: Progress({}, b"")}))
        )
        assert read_to(reader, A, log.ends([A])[A]) == [b"after"]
        assert b"".join(contents(log, B)) == b"123456"
        member.close()
