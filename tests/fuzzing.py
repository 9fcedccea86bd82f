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
        count = 0

        @wraps(test)
        def counted(*arguments, **named):
            nonlocal count
            count += 1
            test(*arguments, **named)

        @pytest.mark.timeout(0)
        @wraps(given(**strategies)(test), updated=())
        def for_a_while(**fixtures):
            nonlocal count
            count, began, budget = 0, time.monotonic(), examples
            try:
                while time.monotonic() < began + SECONDS:
                    number, long = (
                        secrets.randbits(32),
                        settings(quick, derandomize=False, max_examples=budget),
                    )
                    seed(number)(long(given(**strategies)(counted)))(**fixtures)
                    # A seed cannot be cut short, so the next gets no more examples than there is time for.
                    fitting = int(count * (SECONDS / (time.monotonic() - began) - 1))
                    budget = max(examples, min(fitting, _EXAMPLES_A_SEED))
            finally:
                print(f"\n{test.__name__}: {count:,} examples, the last with seed {number}")

        return for_a_while

    return decorate
