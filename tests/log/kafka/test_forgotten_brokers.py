"""A broker that wakes from a hang is fenced for a moment, and its metadata may then list no broker at all.

librdkafka forgets them all. While its connection to a coordinator is up, it does not look for them again.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from confluent_kafka import KafkaException

from helios.log.interface import Fenced, Progress
from helios.log.kafka.log import KafkaLog
from tests.broker import LocalBrokers, local_broker
from tests.broker.local import START_TIMEOUT_S
from tests.broker.proxy import Proxy
from tests.log.waiting import PARTITIONS, A, contents, read_to, settle, until


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with local_broker(tmp_path_factory.mktemp("broker"), LocalBrokers, count=1) as brokers:
        yield brokers


@pytest.fixture(scope="module")
def proxy(brokers):
    with closing(Proxy(*brokers.detours[1])) as proxy:
        yield proxy


@pytest.fixture
def log(proxy, graph, closed):
    return closed(KafkaLog(proxy.bootstrap, graph))


@pytest.fixture
def make_forget(proxy, graph):
    def sees_brokers(client, hidden):
        proxy.hides_brokers = hidden
        with suppress(KafkaException):
            return client.list_topics(f"{graph}.history", 2).brokers

    def forgets(client):
        time.sleep(2)  # Nothing shows when it has connected to its coordinator.
        for _ in range(4):  # A consumer starts over once, and has to hear the same again.
            sees_brokers(client, hidden=True)
            time.sleep(0.5)
        return not sees_brokers(client, hidden=False)

    return lambda client: until(lambda: forgets(client))


def test_a_reader_that_was_idle_reads_again(log, make_forget, closed):
    """As a sampler's reader of ranges is idle between recoveries."""
    log.create("history", PARTITIONS)
    log.append([(A, b"record")])
    reader = closed(log.reader())
    reader.seek(A, 0)
    assert read_to(reader, A, 1) == [b"record"]
    reader.drop(A)
    make_forget(reader._consumer)
    reader.seek(A, 0)
    assert read_to(reader, A, 1) == [b"record"]


def test_a_sampler_loses_one_commit_and_not_the_next(log, make_forget, closed):
    member, progress = closed(log.join("a", PARTITIONS)), {0: Progress({}, b"")}
    member.commit(*settle(member), [(A, b"before")], progress)
    make_forget(member._writer.open().producer)
    with pytest.raises(Fenced, match="timed out"):
        member.commit(*settle(member), [(A, b"lost")], progress)
    member.commit(*settle(member), [(A, b"after")], progress)
    assert contents(log, A) == [b"before", b"after"]


def test_a_fenced_member_returns_after_a_broker_restart(brokers, graph, closed):
    """A client that has asked about the group before may never get another answer about it."""
    broker, log = brokers.nodes[1], closed(KafkaLog(brokers.bootstrap, graph))
    old = closed(log.join("a", PARTITIONS))
    settle(old)
    new = closed(log.join("a", PARTITIONS))
    settle(new)
    until(lambda: not old.lease().terms and old._seat._ask_at)  # it has had an answer
    new.close()
    broker.kill()
    with ThreadPoolExecutor(1) as pool:
        starting = pool.submit(broker.start)
        until(lambda: old.lease() and starting.done(), START_TIMEOUT_S)
        starting.result()
    settle(old)
