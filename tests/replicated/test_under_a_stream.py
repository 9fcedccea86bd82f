"""Whatever happens to one node of three, the answers are the oracle's."""

import pytest

from tests.replicated.scene import replicated_scene


@pytest.fixture(scope="module")
def shared_scene(shared_brokers, tmp_path_factory):
    shared_brokers.wait_until_in_sync()
    with replicated_scene(tmp_path_factory.mktemp("scene"), shared_brokers) as scene:
        yield scene


@pytest.fixture
def scene(shared_scene, brokers):
    shared_scene.wait_until_recovered()
    yield shared_scene
    print(shared_scene.cluster.output)


def test_a_frozen_broker(scene, brokers):
    with brokers.frozen(brokers.leader(f"{scene.cluster.name}.catalog")):
        scene.check()
    scene.check()
