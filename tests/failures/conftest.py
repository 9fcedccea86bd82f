import pytest

from tests.broker import local_broker
from tests.failures.scene import Scene


@pytest.fixture(scope="package")
def own_broker(tmp_path_factory):
    """Not the one that other tests share, since these kill it and damage its files."""
    with local_broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture(scope="module", params=["sqlite", "kafka"])
def broker(request):
    return request.getfixturevalue("own_broker") if request.param == "kafka" else None


@pytest.fixture(scope="module")
def shared_scene(broker, tmp_path_factory):
    with Scene(tmp_path_factory.mktemp("scene"), broker) as scene:
        yield scene


@pytest.fixture
def scene(shared_scene):
    """A module's tests take turns on one cluster. Each starts under a stream, and leaves the cluster whole."""
    shared_scene.wait_until_recovered()
    yield shared_scene
    print(shared_scene.cluster.output)
