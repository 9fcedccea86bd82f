import pytest


@pytest.fixture(scope="session")
def exported_shop(tmp_path_factory):
    """Exports are slow, so files of tests share these."""
    from tests.pyg.exported import Shop  # which skips the test where PyTorch is missing

    return Shop(tmp_path_factory.mktemp("shop"))
