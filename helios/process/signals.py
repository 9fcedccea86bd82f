"""The signals that tell a worker to stop, or to show where it is."""

import faulthandler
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


def print_stacks_on_a_signal() -> None:
    """It needs no GIL, so it works on a worker that is stuck."""
    faulthandler.register(signal.SIGUSR1, all_threads=True)
