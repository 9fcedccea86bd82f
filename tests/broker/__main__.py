"""`python -m tests.broker`: throwaway brokers in the foreground."""

import argparse
import signal
import socket
import sys
import tempfile
from contextlib import suppress

from tests.broker.jars import NoBroker
from tests.broker.nodes import LocalBrokers


def main():
    parser = argparse.ArgumentParser(description="Run Kafka on 127.0.0.1. Its data goes when it stops.")
    parser.add_argument("--port", type=int, default=9092, help="the first node's; the others take the next")
    parser.add_argument("--brokers", type=int, default=1, choices=range(1, 10), metavar="1..9")
    arguments = parser.parse_args()
    port, count = arguments.port, arguments.brokers
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for each in range(port, port + count):
            socket.create_server(("127.0.0.1", each)).close()
        with (
            suppress(KeyboardInterrupt),
            tempfile.TemporaryDirectory(prefix="helios-kafka-") as folder,
            LocalBrokers(folder, count, port) as brokers,
        ):
            for id, node in brokers.nodes.items():
                print(f"Node {id} is process {node.pid} on {node.bootstrap}")
            print(f"Kafka is ready on {brokers.bootstrap}; Ctrl-C stops it", flush=True)
            # The others go on when one is killed, which is what several are for.
            sys.exit(max([node.wait() for node in brokers.nodes.values()], key=abs))
    except (NoBroker, OSError, RuntimeError) as error:
        sys.exit(f"cannot run Kafka on 127.0.0.1:{port}: {error}")


main()
