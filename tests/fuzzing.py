"""Hypothesis tests that are seeded and quick, or that go on for HELIOS_FUZZ_SECONDS with fresh seeds."""

import os
import secrets
import time
from functools import wraps

import pytest
from hypothesis import HealthCheck, given, seed, settings

SECONDS = float(os.environ.get("HELIOS_FUZZ_SECONDS") or 0)
_EXAMPLES_A_SEED = 2000


def fuzzed(examples=200, **strategies):
    """Stands in for `given` and `settings`: `@fuzzed(data=st.binary())`. `pytest -s` shows a long run's count."""
    quick = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow, HealthCheck.data_too_large],
    )

    def decorate(test):
        if not SECONDS:
            return quick(given(**strategies)(test))
        long, count = settings(quick, derandomize=False, max_examples=max(examples, _EXAMPLES_A_SEED)), 0

        @wraps(test)
        def counted(*arguments, **named):
            nonlocal count
            count += 1
            test(*arguments, **named)

        @pytest.mark.timeout(0)
        @wraps(given(**strategies)(test), updated=())
        def for_a_while(**fixtures):
            nonlocal count
            count, deadline = 0, time.monotonic() + SECONDS
            try:
                while time.monotonic() < deadline:
                    number = secrets.randbits(32)
                    seed(number)(long(given(**strategies)(counted)))(**fixtures)
            finally:
                print(f"\n{test.__name__}: {count:,} examples, the last with seed {number}")

        return for_a_while

    return decorate
