"""One process that `helios serve` keeps running."""

import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_STABLE_S = 30.0
_LONGEST_PAUSE_S = 5.0
_STARTING_S = 120.0
_COMPUTING_S = 120.0
_BUSY_SHARE = 0.05  # of a core: threads that only wait for the GIL use a little too
_LONGEST_LOOK_S = 1.0
_logger = logging.getLogger("helios.serve")


class Child:
    def __init__(self, name: str, module: str, arguments: Sequence[str], shared: Sequence[int] = ()) -> None:
        self.name = name
        # -P keeps a folder of the user's, named like one of our packages, from being imported instead.
        self._command, self._shared = [sys.executable, "-P", "-m", module, "--id", name, *arguments], shared
        self._pause_s, self._restart_at_s = 0.0, 0.0
        self._start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def keep_running(self, silence_s: float) -> None:
        now_s = time.monotonic()
        if self.exit_code is None:
            if self._seems_hung(now_s, silence_s if self._has_spoken else _STARTING_S):
                _logger.warning(
                    "%s has been silent for %.0f s, so it is being killed", self.name, self._silent_s
                )
                self._process.kill()
                self._process.wait()
        elif not self._restart_at_s:
            quick = now_s - self._started_s < _STABLE_S
            self._pause_s = min(2 * self._pause_s + 0.1, _LONGEST_PAUSE_S) if quick else 0.0
            self._restart_at_s = now_s + self._pause_s
            _logger.warning("%s ended with code %s, and is being started again", self.name, self.exit_code)
        elif now_s >= self._restart_at_s:
            self._line.close()
            self._start()

    def ask_to_stop(self) -> None:
        self._process.terminate()
        self._process.send_signal(signal.SIGCONT)

    def wait(self, deadline_s: float) -> None:
        try:
            self._process.wait(max(0.0, deadline_s - time.monotonic()))
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._line.close()

    def _start(self) -> None:
        self._line, theirs = socket.socketpair()
        self._line.setblocking(False)
        with theirs:
            self._process = subprocess.Popen(
                [*self._command, "--lifeline-fd", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *self._shared],
                start_new_session=True,  # so that Ctrl-C reaches the parent alone, which stops them in order
            )
        self._started_s = self._looked_s = time.monotonic()
        self._restart_at_s, self._has_spoken = 0.0, False
        self._silent_s, self._still_s, self._cpu_s = 0.0, 0.0, 0.0

    def _seems_hung(self, now_s: float, silence_s: float) -> bool:
        # A long gap means that this process stood still, and then the child may have too.
        passed_s, self._looked_s = min(now_s - self._looked_s, _LONGEST_LOOK_S), now_s
        with suppress(OSError):
            if self._line.recv(4096):
                self._silent_s, self._still_s, self._has_spoken = 0.0, 0.0, True
                return False
        # A long call that keeps the GIL silences the lifeline too, but it uses the processor.
        self._silent_s, self._still_s = self._silent_s + passed_s, self._still_s + passed_s
        if (cpu_s := _cpu_s_of(self.pid)) - self._cpu_s > _BUSY_SHARE * silence_s:
            self._cpu_s, self._still_s = cpu_s, 0.0
        return self._still_s > silence_s or self._silent_s > max(silence_s, _COMPUTING_S)


def _cpu_s_of(pid: int) -> float:
    """Always 0 where there is no /proc."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return 0
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
