"""The signals that tell a worker to stop."""

import signal
import sys
import threading

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def exit_on_signals() -> None:
    """For while there is nothing to finish."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))


def stop_on_signals(stopping: threading.Event) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stopping.set())
