import pytest

from coordinator.task_runner import TaskRunner
from helios.errors import Conflict, Overloaded


class Barrier:
    """Each run waits until it is released."""

    def __init__(self):
        self.runs, self.released = 0, False

    def run(self):
        self.runs += 1
        while not self.released:
            yield "the samplers"


def test_callers_share_a_run_only_until_it_begins():
    """A barrier that has begun may have read the log's ends before a later caller's write."""
    tasks, barrier = TaskRunner(), Barrier()
    first = tasks.submit(barrier.run)
    assert tasks.submit(barrier.run) is first
    assert tasks.turn() and first.waiting_for == "the samplers"
    assert tasks.submit(barrier.run) is not first


def test_a_crowd_of_barriers_becomes_a_few():
    tasks, barrier, submitted = TaskRunner(), Barrier(), []
    for _ in range(1000):
        submitted.append(tasks.submit(barrier.run))
        tasks.turn()
    barrier.released = True
    while tasks.turn():
        pass
    assert barrier.runs == 3 and all(task.done.done() for task in submitted)


def test_a_task_is_dropped_when_its_last_caller_leaves():
    tasks, barrier = TaskRunner(), Barrier()
    task = tasks.submit(barrier.run)
    tasks.submit(barrier.run)
    tasks.abandon(task)
    assert tasks.turn()
    tasks.abandon(task)
    assert not tasks.turn()


def test_a_refusal_goes_to_its_own_caller_alone():
    def refuse():
        raise Conflict("no")

    tasks = TaskRunner()
    refused, other = tasks.submit(refuse), tasks.submit(lambda: iter(()))
    tasks.turn()
    assert isinstance(refused.done.exception(0), Conflict) and other.done.exception(0) is None


def test_the_queue_is_bounded():
    tasks = TaskRunner()
    for _ in range(256):
        tasks.submit(Barrier().run)
    with pytest.raises(Overloaded):
        tasks.submit(Barrier().run)
