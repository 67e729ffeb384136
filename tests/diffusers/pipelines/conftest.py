import pytest

from diffusers_vdelta import _constrain as context


@pytest.fixture
def calls(monkeypatch):
    """Each pass through a `__call__` under `constrain`, with its adapter and last sample."""
    made, stock = [], context.PipelineCall
    monkeypatch.setattr(
        context, "PipelineCall", lambda *args: made.append(stock(*args)) or made[-1]
    )
    return made
