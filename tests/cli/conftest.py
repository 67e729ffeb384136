import pytest

from diffusers_vdelta import VDeltaLog
from tests.cli.shell import save_picture


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    save_picture("ref.png")
    return tmp_path


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing the log takes longer than a run of three steps."""
    monkeypatch.setattr(VDeltaLog, "plot", lambda log, path: path.write_text("Matplotlib v"))
