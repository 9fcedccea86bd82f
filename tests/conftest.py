import pytest

from tests.broker import any_broker


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The bootstrap address of a real broker. Tests share it, so each names its graph differently."""
    with any_broker(tmp_path_factory.mktemp("kafka")) as bootstrap:
        yield bootstrap
