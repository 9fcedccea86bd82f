"""A `Producer` that was made before a fork, as under gunicorn, `multiprocessing` or a data loader."""

import os
import signal
import subprocess
import sys
import uuid
from contextlib import closing, suppress

import pytest

from helios.cluster import topics
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.kafka.log import KafkaLog
from helios.wire.messages import decode_updates
from tests.failures.stream import GRAPH
from tests.log.waiting import PARTITIONS, contents

PROGRAM = """
import gc, multiprocessing, os, sys, helios

producer = helios.Producer(*sys.argv[1:3])
write = lambda dst: producer.add_edges("Message", [0], [dst], time=1)
write(1)
producer.flush()
with producer._changed:  # holds the sender back, so the fork finds a record unsent and the lock taken
    write(2)
    child = os.fork()
    if not child:
        {in_child}
        sys.exit()
assert os.waitpid(child, 0)[1] == 0
write(3)
producer.close()
"""


@pytest.mark.parametrize(
    ("in_child", "written"),
    [
        ("write(4); producer.close()", [4]),
        ("write(4)", [4]),
        ("del producer; gc.collect()", []),
        (
            "write(4); (p := multiprocessing.get_context('fork').Process(target=write, args=[5])).start(); p.join()",
            [4, 5],
        ),
    ],
    ids=["closes it", "forgets to flush", "drops it unused", "forks again"],
)
def test_parent_and_child_each_send_their_own_records_once_and_exit(kafka, in_child, written):
    name = f"fork-{uuid.uuid4().hex[:8]}"
    with closing(KafkaLog(kafka, name)) as log:
        apply_graph_file(log, parse_graph_file(GRAPH.replace("college", name)), 1, False)
        command = [sys.executable, "-c", PROGRAM.format(in_child=in_child), kafka, name]
        with subprocess.Popen(command, start_new_session=True) as program:
            try:
                assert program.wait(60) == 0
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(program.pid, signal.SIGKILL)
        values = [
            value for address in topics.every(topics.UPDATES, PARTITIONS) for value in contents(log, address)
        ]
    assert sorted(int(batch.dst[0]) for value in values for batch in decode_updates(value)) == [
        1,
        2,
        3,
        *written,
    ]
