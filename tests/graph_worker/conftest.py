import pytest

from tests.graph_worker.rig import Rig


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    rig.write(1)
    rig.start()
    rig.settle()
    return rig
