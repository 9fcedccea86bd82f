"""A sampler that cannot recover a partition says what it waits for."""

from confluent_kafka import Producer

from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.interface import Address
from helios.log.kafka import progress as kafka_progress
from helios.log.kafka.log import KafkaLog
from sampling_worker.worker import SamplingWorker
from tests.failures.stream import GRAPH
from tests.log.waiting import PARTITIONS, until


class Sampler(SamplingWorker):
    """Its clock gains a second a turn."""

    def __init__(self, log):
        self.now_us = 0
        super().__init__(log, "s", PARTITIONS, lambda: self.now_us)

    def problems_after_a_turn(self):
        self.now_us += 10**6
        if step := self.prepare(0.01):
            self.commit(step)
        return self.standstills.problems


def test_an_undecided_transaction_on_progress_and_a_range_that_does_not_come(kafka, graph, closed):
    log = closed(KafkaLog(kafka, graph))
    apply_graph_file(log, parse_graph_file(GRAPH.replace("college", graph)), 1, False)
    first = closed(Sampler(log))
    until(lambda: first.problems_after_a_turn() or all(p.offsets for p in log.progress(PARTITIONS).values()))
    first.close()
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": graph})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(f"{graph}.progress", b"", kafka_progress.KEY, partition=2)
    assert producer.flush(30) == 0

    second = closed(Sampler(log))
    undecided = "for over 30 s, partition 2 has waited for Kafka to decide a transaction on progress[2]"
    until(lambda: second.problems_after_a_turn() == [undecided] and len(second.live) == PARTITIONS - 1)
    reader = second._around.ranges._reader
    reader._consumer.pause([reader._topics.locate(Address("history", 2))])
    producer.abort_transaction(30)
    missing = "for over 30 s, the recovery of partition 2 has waited for offset 0 of history[2]"
    until(lambda: second.problems_after_a_turn() == [missing])
    until(lambda: not second.problems_after_a_turn() and len(second.live) == PARTITIONS)
