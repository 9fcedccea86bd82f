import os

import pytest

from tests.broker import any_broker

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # onnxruntime reports to its makers, and tests stay on loopback


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The bootstrap address of a real broker. Tests share it, so each names its graph differently."""
    with any_broker(tmp_path_factory.mktemp("kafka")) as bootstrap:
        yield bootstrap


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("soak_on")) and mark.args[0] in item.callspec.params.values():
            item.add_marker("soak")
