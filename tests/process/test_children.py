"""Which silent children are killed."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

from helios.process import children
from helios.process.children import Child, running_module
from tests.cluster import eventually

SILENCE_S = 1.5


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    started = []

    def start(manner):
        started.append(child := Child("child", running_module("tests.process.holding_the_gil", [manner])))
        eventually(lambda: child.keep_running(600) or child._has_spoken)
        return child

    yield start
    for child in started:
        child.wait(0)


def is_killed(child):
    child.keep_running(SILENCE_S)
    return child.exit_code == -signal.SIGKILL


@pytest.mark.skipif(sys.platform != "linux", reason="a child's use of the processor is read from /proc")
def test_a_silent_child_that_computes_is_given_longer_but_not_for_ever(start, monkeypatch):
    child, deadline = start("computes"), time.monotonic() + 2 * SILENCE_S
    eventually(lambda: is_killed(child) or time.monotonic() > deadline)
    assert child.exit_code is None
    monkeypatch.setattr(children, "_COMPUTING_S", SILENCE_S)
    eventually(lambda: is_killed(child))


def test_a_silent_child_that_does_nothing_is_killed(start, monkeypatch):
    monkeypatch.setattr(children, "_COMPUTING_S", float("inf"), raising=False)
    child = start("sleeps")
    eventually(lambda: is_killed(child))


def test_a_child_that_was_paused_along_with_its_parent_is_not_killed(start):
    child = start("is well")
    os.kill(child.pid, signal.SIGSTOP)
    os.waitpid(child.pid, os.WUNTRACED)
    assert not is_killed(child) and not is_killed(child)  # which takes in all that it has sent
    time.sleep(SILENCE_S + 0.1)
    assert not is_killed(child)
