"""`python -m tests.broker`: a throwaway broker in the foreground."""

import argparse
import signal
import socket
import sys
import tempfile
from contextlib import suppress

from tests.broker.jars import NoBroker
from tests.broker.local import LocalBroker


def main():
    parser = argparse.ArgumentParser(description="Run Kafka on 127.0.0.1. Its data goes when it stops.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        socket.create_server(("127.0.0.1", port)).close()
        with (
            suppress(KeyboardInterrupt),
            tempfile.TemporaryDirectory(prefix="helios-kafka-") as folder,
            LocalBroker(folder, port) as broker,
        ):
            print(f"Kafka is ready on {broker.bootstrap}; Ctrl-C stops it", flush=True)
            sys.exit(broker.wait())
    except (NoBroker, OSError, RuntimeError) as error:
        sys.exit(f"cannot run Kafka on 127.0.0.1:{port}: {error}")


main()
