"""Runs the coordinator's generators on one thread, for callers on others."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field

from helios.errors import HeliosError, Overloaded

_MAX_TASKS = 256


@dataclass(eq=False)
class Task:
    start: Callable[[], Iterator[str]]
    done: Future[None] = field(default_factory=Future)
    waiting_for: str = "the coordinator has not got to it"
    callers: int = 1
    steps: Iterator[str] | None = None


class TaskRunner:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks: list[Task] = []
        self._arrived = threading.Event()

    def submit(self, start: Callable[[], Iterator[str]]) -> Task:
        """Callers of the same function share one run of it, as long as that run has not begun."""
        with self._lock:
            for task in self._tasks:
                if task.start == start and task.steps is None:
                    task.callers += 1
                    return task
            if len(self._tasks) >= _MAX_TASKS:
                raise Overloaded("the coordinator has too many requests waiting")
            task = Task(start)
            self._tasks.append(task)
        self._arrived.set()
        return task

    def abandon(self, task: Task) -> None:
        with self._lock:
            task.callers -= 1

    def turn(self) -> bool:
        """Moves each task on once. Says whether any is still waiting."""
        with self._lock:
            self._tasks = [task for task in self._tasks if task.callers and not task.done.done()]
            for task in self._tasks:
                # Two at a time, so that a crowd of barriers becomes a few, and a new one never waits out an old.
                if task.steps is None and self._runs_of(task.start) < 2:
                    task.steps = _lazily(task.start)
            running = [(task, task.steps) for task in self._tasks if task.steps]
        for task, steps in running:
            try:
                task.waiting_for = next(steps)
            except StopIteration:
                task.done.set_result(None)
            except HeliosError as error:
                task.done.set_exception(error)
        return any(not task.done.done() for task in self._tasks)

    def wait(self, seconds: float) -> None:
        self._arrived.wait(seconds)
        self._arrived.clear()

    def _runs_of(self, start: Callable[[], Iterator[str]]) -> int:
        return sum(1 for task in self._tasks if task.start == start and task.steps is not None)


def _lazily(start: Callable[[], Iterator[str]]) -> Iterator[str]:
    yield from start()
