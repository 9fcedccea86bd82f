"""The samplers' group, on a real broker."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, Producer
from confluent_kafka.admin import AdminClient

from helios.log.interface import Address, Fenced, Progress
from helios.log.kafka import progress as kafka_progress
from helios.log.kafka.log import KafkaLog
from helios.log.progress_format import encode_progress
from tests.log.waiting import PARTITIONS, A, B, contents, recovered, settle, until

# Longer than any test waits, so a takeover that needs a session to end fails the test.
ENDLESS_SESSION = {"session.timeout.ms": 200_000}


@pytest.fixture
def log(kafka, graph, closed):
    return closed(KafkaLog(kafka, graph, ENDLESS_SESSION))


@pytest.fixture
def freeze(kafka, graph, pytestconfig):
    started = []

    def start(moment):
        command = [sys.executable, "-m", "tests.log.kafka.frozen_member", kafka, graph, moment]
        started.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=pytestconfig.rootpath)
        )
        assert os.WIFSTOPPED(os.waitpid(started[-1].pid, os.WUNTRACED)[1])
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize(
    ("moment", "outcome", "progress", "outputs"),
    [
        ("before", "fenced", Progress({A: 1}, b""), [b"first"]),
        ("after", "committed", Progress({}, b"second"), [b"first", b"second"]),
    ],
)
def test_a_new_owner_waits_for_a_zombies_outcome(log, freeze, closed, moment, outcome, progress, outputs):
    zombie = freeze(moment)
    heir = closed(log.join("heir", PARTITIONS))
    settle(heir)
    assert heir.recover(0) is None
    assert log.progress(PARTITIONS)[0].offsets == {A: 1}
    zombie.send_signal(signal.SIGCONT)
    until(lambda: heir.lease() and zombie.poll() is not None)
    assert zombie.communicate()[0].strip() == outcome
    assert recovered(heir, 0) == progress and contents(log, B) == outputs


def test_a_restart_takes_over_and_aborts_the_open_commit(log, freeze, closed):
    freeze("after").kill()
    restarted = closed(log.join("frozen", PARTITIONS))
    settle(restarted)
    assert recovered(restarted, 0).offsets == {A: 1} and contents(log, B) == [b"first"]


def test_a_fenced_member_stays_out_only_while_its_id_is_in_use(log, closed):
    old = closed(log.join("a", PARTITIONS))
    (first,) = settle(old)
    new = closed(log.join("a", PARTITIONS))
    leases = settle(new)
    until(lambda: not old.lease().terms)
    for _ in range(30):
        assert not old.lease().terms and [new.lease()] == leases
        time.sleep(0.05)
    new.close()
    (second,) = settle(old)
    assert not first.terms.items() & second.terms.items()
    old.commit(second, [(B, b"back")], {0: Progress({}, b"")})
    assert contents(log, B) == [b"back"]


def test_a_cluster_restarts_with_fewer_workers_without_waiting_for_sessions(log, closed):
    members = [closed(log.join(name, PARTITIONS)) for name in "abc"]
    settle(*members)
    for member in members:
        member.close()
    (lease,) = settle(closed(log.join("a", PARTITIONS)))
    assert len(lease.terms) == PARTITIONS


def test_a_rebalance_in_the_middle_of_a_commit_is_retried(log, closed, monkeypatch):
    first, second = closed(log.join("a", PARTITIONS)), closed(log.join("b", PARTITIONS))
    lease, _ = settle(first, second)
    write, attempts = first._write, []

    def write_with_a_stale_generation(sender, lease, outputs, progress, offsets, patience_s):
        attempts.append(None)
        if len(attempts) > 1:
            return write(sender, lease, outputs, progress, offsets, patience_s)
        stale = first._seat.generation()
        second.close()
        settle(first)
        sender.send([(B, b"first attempt")]).wait()
        sender.producer.send_offsets_to_transaction(offsets, stale, 30)

    monkeypatch.setattr(first, "_write", write_with_a_stale_generation)
    first.commit(lease, [(B, b"once")], {min(lease.terms): Progress({}, b"")})
    assert len(attempts) == 2 and contents(log, B) == [b"once"]


def test_commits_go_on_while_others_join_and_leave(log, closed):
    member = closed(log.join("a", PARTITIONS))
    settle(member)

    def come_and_go():
        for name in "bc":
            visitor = closed(log.join(name, PARTITIONS))
            until(lambda visitor=visitor: visitor.lease().terms)
            visitor.close()

    committed = []
    with ThreadPoolExecutor(1) as pool:
        visits = pool.submit(come_and_go)
        while not visits.done():
            lease, value = member.lease(), str(len(committed)).encode()
            try:
                member.commit(lease, [(B, value)], dict.fromkeys(lease.terms, Progress({}, value)))
                committed.append(value)
            except Fenced:
                assert not lease.terms.items() <= member.lease().terms.items()
        visits.result()
    assert committed and contents(log, B) == committed


def test_all_inputs_are_committed_under_the_group_and_progress_outlasts_it(kafka, graph, log, closed):
    wants, group = Address("wants", 0), f"{graph}.samplers"
    log.create("wants", PARTITIONS)
    member = closed(log.join("a", PARTITIONS))
    progress = Progress({A: 3, wants: 4}, b"")
    member.commit(*settle(member), [], {0: progress, 1: Progress({}, b"")})
    member.close()
    admin = AdminClient({"bootstrap.servers": kafka})
    asked = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)], require_stable=True)
    offsets = {(p.topic.split(".")[1], p.partition): p.offset for p in asked[group].result().topic_partitions}
    assert offsets == {A: 3, B: 0, wants: 4}
    admin.delete_consumer_groups([group])[group].result()
    heir = closed(log.join("b", PARTITIONS))
    settle(heir)
    assert recovered(heir, 0) == progress


def test_only_a_tail_of_progress_is_read_however_much_was_aborted(kafka, graph, log, closed, monkeypatch):
    member = closed(log.join("a", PARTITIONS))
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": graph})
    producer.init_transactions(30)
    for count, finish in ((5000, producer.commit_transaction), (100, producer.abort_transaction)):
        producer.begin_transaction()
        for n in range(count):
            value = encode_progress(Progress({A: n}, b""))
            producer.produce(f"{graph}.progress", value, kafka_progress.KEY, partition=0)
        producer.flush(30)
        finish(30)
    seek, sought = kafka_progress.KafkaReader.seek, []
    monkeypatch.setattr(
        kafka_progress.KafkaReader,
        "seek",
        lambda *arguments: (sought.append(arguments[-1]), seek(*arguments)),
    )
    assert recovered(member, 0).offsets == log.progress(PARTITIONS)[0].offsets == {A: 4999}
    assert min(sought) > 4000


def test_a_step_may_be_larger_than_the_producers_queue(kafka, graph, closed):
    log = closed(KafkaLog(kafka, graph, {"queue.buffering.max.kbytes": 2048}))
    member = closed(log.join("a", PARTITIONS))
    values = [bytes([n]) * (1 << 20) for n in range(20)]
    member.commit(*settle(member), [(B, value) for value in values], {0: Progress({}, b"")})
    assert contents(log, B) == values
