"""A process's view of the log, through which it can be made to fail around any call."""

from helios.errors import Unavailable


class Crash(BaseException):
    """The process is gone. Like a kill, nothing in the product can catch it."""


class Faulty:
    """Stands for a log, and for the readers and members that it hands out."""

    def __init__(self, target, strike):
        self._target, self._strike = target, strike

    def __getattr__(self, name):
        method = getattr(self._target, name)
        if name in ("seek", "drop", "close"):  # these touch nothing outside the process
            return method
        if name in ("reader", "join"):
            return lambda *arguments: Faulty(method(*arguments), self._strike)

        def call(*arguments, **options):
            self._strike(name, "before")
            result = method(*arguments, **options)
            if name in ("append", "commit", "trim_each"):  # it took effect, and the caller never learns so
                self._strike(name, "after")
            return result

        return call


class Faults:
    def __init__(self, rng, seen):
        self.rate = 0.0
        self._rng, self._seen = rng, seen

    def strike(self, call, moment):
        # Commits are rare among calls, and the most interesting.
        if self._rng.random() < self.rate * (10 if call in ("commit", "append") else 1):
            crash = self._rng.random() < 0.6
            self._seen[f"{'crash' if crash else 'outage'} {moment} {call}"] += 1
            raise Crash() if crash else Unavailable("the simulated log is out of reach")
