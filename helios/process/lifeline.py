"""A child's end of the socket that ties it to its parent: it shows life, and dies with the parent."""

import ctypes
import os
import signal
import socket
import sys
import threading

_PR_SET_PDEATHSIG = 1
_BEAT_S = 1.0


def die_with_parent(parent_pid: int) -> None:
    if sys.platform == "linux":  # this also takes a child that is stopped or hung
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent_pid:  # it ended while this process was starting
        os._exit(1)


def hold(descriptor: int) -> None:
    die_with_parent(os.getppid())  # if it has already ended, the socket says so
    threading.Thread(
        target=_beat, args=(socket.socket(fileno=descriptor),), name="lifeline", daemon=True
    ).start()


def _beat(line: socket.socket) -> None:
    line.settimeout(_BEAT_S)
    while True:
        try:
            line.send(b".")
            line.recv(1)  # the parent never writes, so this ends only with it
        except TimeoutError:
            continue
        except OSError:
            pass
        os._exit(1)
