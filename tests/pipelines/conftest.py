import pytest

from diffusers_vdelta._steering import block


@pytest.fixture
def attempts(monkeypatch):
    """Each pass through a `__call__` under `constrain`, with its lens and last sample."""
    made, stock = [], block.Attempt
    monkeypatch.setattr(block, "Attempt", lambda *args: made.append(stock(*args)) or made[-1])
    return made
