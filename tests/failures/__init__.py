import pytest

pytest.register_assert_rewrite("tests.failures.faults", "tests.failures.scene")
