"""What a sick broker leaves unanswered is never taken for an answer."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

from helios.cluster.setup import apply_graph_file
from helios.errors import Unavailable
from helios.graph_file import parse_graph_file
from helios.log.interface import Progress
from helios.log.kafka.log import KafkaLog
from tests.failures.stream import GRAPH
from tests.log.waiting import PARTITIONS, A, settle, until


def answer_to(question):
    """The first that is not a plain failure."""

    def ask():
        with suppress(Unavailable):
            return [question()]

    return until(ask, 120)[0]


def test_a_frozen_leader_gives_no_wrong_offset_progress_or_graph(brokers, graph, closed):
    file = parse_graph_file(GRAPH.replace("college", graph))
    log = closed(KafkaLog(brokers.bootstrap, graph))
    catalog = apply_graph_file(log, file, 1, False)
    member, done = closed(log.join("a", PARTITIONS)), Progress({A: 220}, b"")
    member.commit(*settle(member), [], dict.fromkeys(range(PARTITIONS), done))
    until(lambda: log.progress(PARTITIONS) == dict.fromkeys(range(PARTITIONS), done))
    frozen = brokers.leader(f"{graph}.catalog")
    progress, history = (
        next(n for n in range(PARTITIONS) if brokers.leader(f"{graph}.{topic}", n) == frozen)
        for topic in ("progress", "history")
    )
    history = A._replace(partition=history)
    questions = {
        "start": (lambda: log.starts([history])[history], 0),
        "end": (lambda: log.ends([history])[history], 2),  # the catalog, and its commit's marker
        "offset at": (lambda: log.offset_at(history, 0), 0),
        "progress": (lambda: log.progress(PARTITIONS)[progress], done),
        "recovered": (lambda: until(lambda: member.recover(progress)), done),
        "graph": (lambda: apply_graph_file(log, file, 1, False).graph_id, catalog.graph_id),
    }
    with brokers.frozen(frozen), ThreadPoolExecutor(len(questions)) as pool:
        answers = {name: pool.submit(answer_to, question) for name, (question, _) in questions.items()}
        found = {name: answer.exception() or answer.result() for name, answer in answers.items()}
    assert found == {name: right for name, (_, right) in questions.items()}


def test_a_broker_that_has_not_heard_of_a_topic_is_not_believed(brokers, graph, closed):
    name, controller = f"{graph}.catalog", brokers.controller()
    stale, other = (id for id in brokers.nodes if id != controller)
    with brokers.frozen(stale):

        def once_fenced():
            admin = AdminClient({"bootstrap.servers": brokers.nodes[controller].bootstrap, "log_level": 0})
            with suppress(KafkaException):
                return stale not in admin.list_topics(timeout=2).brokers and [admin]

        (admin,) = until(once_fenced)
        admin.create_topics([NewTopic(name, 1, 2)])[name].result()
        with brokers.frozen(controller, other):
            brokers.send(signal.SIGCONT, stale)
            log = closed(answer_to(lambda: KafkaLog(brokers.nodes[stale].bootstrap, graph)))
            with pytest.raises(Unavailable, match=f"cannot describe the topic {name}"):
                log.partitions("catalog")
    assert answer_to(lambda: log.partitions("catalog")) == 1
