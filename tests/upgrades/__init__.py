"""What earlier releases stored, opened by today's code."""

import pytest

pytest.register_assert_rewrite("tests.upgrades.releases", "tests.upgrades.stored_graph")
