import uuid
from contextlib import ExitStack, closing

import pytest


@pytest.fixture
def closed():
    """Closes what it is given when the test ends, last first."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def graph():
    return f"test-{uuid.uuid4().hex[:12]}"
