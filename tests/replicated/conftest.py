from contextlib import ExitStack, closing

import pytest

from tests.broker import local_broker
from tests.broker.managed import ManagedBrokers
from tests.broker.proxy import Proxy
from tests.log.conftest import closed, graph

__all__ = ["closed", "graph"]


@pytest.fixture(scope="package")
def shared_brokers(tmp_path_factory):
    with local_broker(tmp_path_factory.mktemp("brokers"), ManagedBrokers) as brokers:
        yield brokers


@pytest.fixture
def brokers(shared_brokers):
    shared_brokers.wait_until_in_sync()
    return shared_brokers


@pytest.fixture
def proxies(brokers):
    """By node ID. A client that starts at one of them reaches every node through its proxy."""
    with ExitStack() as exits:
        yield {id: exits.enter_context(closing(Proxy(*ports))) for id, ports in brokers.detours.items()}
