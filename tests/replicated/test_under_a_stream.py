"""Whatever happens to one node of three, the answers are the oracle's."""

import pytest

from tests.cluster import eventually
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


@pytest.mark.soak
def test_a_sampler_cut_off_from_one_broker(scene, brokers, proxies):
    with scene.by_hand("helios-sampling-worker", "far", "--kafka", proxies[1].bootstrap) as far:
        partition = eventually(lambda: scene.worker("far")["partitions"])[0]
        scene.stream.flow()
        proxy = proxies[brokers.leader(f"{scene.cluster.name}.progress", partition)]
        said = len(far.output)
        proxy.cut = True

        def has_moved():  # as it does if that broker is the group's coordinator
            return any(
                partition in w.get("partitions", []) for id, w in scene.workers().items() if id != "far"
            )

        eventually(lambda: '"warning"' in far.output[said:] or has_moved())
        proxy.heal()
        scene.check()
        assert far.stop() == 0 and "Traceback" not in far.output


def test_a_frozen_broker(scene, brokers):
    with brokers.frozen(brokers.leader(f"{scene.cluster.name}.catalog")):
        scene.check()
    scene.check()


@pytest.mark.soak
def test_a_killed_group_coordinator(scene, brokers):
    admin, group = brokers.admin(), f"{scene.cluster.name}.samplers"
    node = brokers.nodes[admin.describe_consumer_groups([group])[group].result().coordinator.id]
    node.kill()
    try:
        scene.check()
    finally:
        node.start()
    scene.check()


@pytest.mark.soak
def test_a_rolling_restart(scene, brokers):
    brokers.restart_in_turn()
    scene.check()
