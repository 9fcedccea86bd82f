"""Loads the kernels that queries and models need. Those of one that is installed live hold up no other."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future

from helios.process.compiling import jobs
from helios.query.model import Plan


class Kernels:
    """`can_run` is for one thread."""

    def __init__(self, load: Callable[[set[str]], None], shards: int) -> None:
        self._load, self._shards = load, shards
        self._loaded: set[str] = set()
        self._loading: Future[None] | None = None
        self._lock = threading.Lock()

    def load(self, plans: Iterable[Plan]) -> None:
        self.load_jobs(jobs.for_traversals(plans, self._shards))

    def load_jobs(self, wanted: set[str]) -> None:
        with self._lock:
            if missing := wanted - self._loaded:
                self._load(missing)
                self._loaded = self._loaded | missing

    def can_run(self, plan: Plan) -> bool:
        """If not, they are loaded in the background."""
        if jobs.for_traversals([plan], self._shards) <= self._loaded:
            return True
        if self._loading is None:
            self._loading = Future()
            threading.Thread(
                target=self._load_for, args=(plan, self._loading), name="kernels", daemon=True
            ).start()
        elif self._loading.done():
            finished, self._loading = self._loading, None
            finished.result()  # raises what went wrong
        return False

    def _load_for(self, plan: Plan, done: Future[None]) -> None:
        try:
            self.load([plan])
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)
