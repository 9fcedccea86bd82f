"""One process that its parent keeps running."""

import logging
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from helios.process import lifeline
from helios.process.commands import reporting_mistakes
from helios.process.signals import STOP_SIGNALS, exit_on_signals

_STABLE_S = 30.0
_LONGEST_PAUSE_S = 5.0
_STARTING_S = 120.0
_COMPUTING_S = 120.0
_BUSY_SHARE = 0.05  # of a core: threads that only wait for the GIL use a little too
_LONGEST_LOOK_S = 1.0
_logger = logging.getLogger("helios.serve")


class _Forked:
    """The part of `subprocess.Popen` that `Child` uses."""

    def __init__(self, title: str, run: Callable[[], object], lifeline_fd: int) -> None:
        parent = os.getpid()

        def main() -> None:
            exit_on_signals()
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            with suppress(OSError):
                Path("/proc/self/comm").write_text(title)
            lifeline.die_with_parent(parent)
            lifeline.hold(os.dup(lifeline_fd))
            with reporting_mistakes():
                run()

        self._process = multiprocessing.get_context("fork").Process(target=main)
        # Or else the parent's handler could take the child's signal.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        self.pid = self._process.pid or 0

    def poll(self) -> int | None:
        return self._process.exitcode

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout: float | None = None) -> None:
        deadline_s = time.monotonic() + (float("inf") if timeout is None else timeout)
        while self.poll() is None:
            if time.monotonic() >= deadline_s:
                raise subprocess.TimeoutExpired(str(self.pid), timeout or 0)
            time.sleep(0.005)


Start = Callable[[int], subprocess.Popen[bytes] | _Forked]
"""Starts a process that holds this end of a lifeline."""


def running_module(module: str, arguments: Sequence[str], shared: Sequence[int] = ()) -> Start:
    return lambda lifeline_fd: subprocess.Popen(
        # -P keeps a folder of the user's, named like one of our packages, from being imported instead.
        [sys.executable, "-P", "-m", module, *arguments, "--lifeline-fd", str(lifeline_fd)],
        stdin=subprocess.DEVNULL,
        pass_fds=[lifeline_fd, *shared],
        start_new_session=True,  # so that Ctrl-C reaches the parent alone, which stops them in order
    )


def forking(title: str, run: Callable[[], object]) -> Start:
    """The title is what `top` shows."""
    return lambda lifeline_fd: _Forked(title, run, lifeline_fd)


class Child:
    def __init__(self, name: str, start: Start, on_end: Callable[[], object] = lambda: None) -> None:
        """`on_end` is called when a process has ended, before another takes its place."""
        self.name, self._start_process, self._on_end = name, start, on_end
        self._pause_s, self._restart_at_s = 0.0, 0.0
        self._start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def keep_running(self, silence_s: float, restarts: Callable[[int], bool] = lambda code: True) -> None:
        """`restarts` is asked about the exit code, which is below 0 for a signal."""
        now_s = time.monotonic()
        if (exit_code := self.exit_code) is None:
            if self._seems_hung(now_s, silence_s if self._has_spoken else _STARTING_S):
                _logger.warning(
                    "%s has been silent for %.0f s, so it is being killed", self.name, self._silent_s
                )
                self._process.send_signal(signal.SIGKILL)
                self._process.wait()
        elif not restarts(exit_code):
            return
        elif not self._restart_at_s:
            self._on_end()
            quick = now_s - self._started_s < _STABLE_S
            self._pause_s = min(2 * self._pause_s + 0.1, _LONGEST_PAUSE_S) if quick else 0.0
            self._restart_at_s = now_s + self._pause_s
            _logger.warning("%s ended with code %s, and is being started again", self.name, self.exit_code)
        elif now_s >= self._restart_at_s:
            self._line.close()
            self._start()

    def ask_to_stop(self) -> None:
        self._process.send_signal(signal.SIGTERM)
        self._process.send_signal(signal.SIGCONT)

    def wait(self, deadline_s: float) -> None:
        try:
            self._process.wait(max(0.0, deadline_s - time.monotonic()))
        except subprocess.TimeoutExpired:
            self._process.send_signal(signal.SIGKILL)
            self._process.wait()
        self._on_end()
        self._line.close()

    def _start(self) -> None:
        self._line, theirs = socket.socketpair()
        self._line.setblocking(False)
        with theirs:
            self._process = self._start_process(theirs.fileno())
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
