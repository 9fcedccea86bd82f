"""A sampling worker that stops itself with SIGSTOP in a commit, just before or after the group is asked."""

import os
import signal
import sys

from helios.log.interface import Fenced, Progress
from helios.log.kafka import member as kafka_member
from helios.log.kafka.log import KafkaLog
from tests.log.waiting import PARTITIONS, A, B, settle


def main(bootstrap, graph, moment):
    send_offsets = kafka_member.persist_or_abandon

    def freezing(*call):
        kafka_member.persist_or_abandon = send_offsets
        if moment == "after":
            send_offsets(*call)
        os.kill(os.getpid(), signal.SIGSTOP)
        if moment == "before":
            send_offsets(*call)

    properties = {"session.timeout.ms": 2000, "transaction.timeout.ms": 120_000}
    member = KafkaLog(bootstrap, graph, properties).join("frozen", PARTITIONS)
    (lease,) = settle(member)
    member.commit(lease, [(B, b"first")], {0: Progress({A: 1}, b"")})
    kafka_member.persist_or_abandon = freezing
    try:
        member.commit(lease, [(B, b"second")], {0: Progress({}, b"second")})
        print("committed")
    except Fenced:
        print("fenced")
    member.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
