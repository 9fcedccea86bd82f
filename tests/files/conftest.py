import pytest

from helios.files import text


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """Refused rows go to the current folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200)
