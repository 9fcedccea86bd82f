"""Waiting for a log to get somewhere. Deadlines only end a test that would hang."""

import time
from contextlib import closing

from helios.log.interface import Address

A, B = Address("history", 0), Address("history", 1)
PARTITIONS = 4


def until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
    return result


def read_to(reader, address, end):
    values = []

    def reached():
        fetched = reader.poll(1 << 24, 0.05).get(address)
        values.extend(fetched.values if fetched else [])
        return fetched and fetched.position >= end

    until(reached)
    return values


def contents(log, address):
    start, end = log.starts([address])[address], log.ends([address])[address]
    with closing(log.reader()) as reader:
        reader.seek(address, start)
        return read_to(reader, address, end) if start < end else []


def settle(*members):
    """The members' leases, once they share all partitions evenly."""

    def even():
        leases = [member.lease() for member in members]
        counts = [len(lease.terms) for lease in leases]
        held = sorted(partition for lease in leases for partition in lease.terms)
        return held == list(range(PARTITIONS)) and max(counts) - min(counts) <= 1 and leases

    return until(even)


def recovered(member, partition):
    return until(lambda: member.recover(partition))
