import pytest
import torch

from diffusers_vdelta._targets.block.correction import Smoothest
from diffusers_vdelta._targets.frames import Windows


@pytest.mark.parametrize(("frames", "size"), [(257, 2), (700, 9), (640, 20)])
def test_a_long_clip_in_runs_equals_the_whole(frames, size):
    runs, whole = Windows(frames, size), Windows(frames, size)
    whole.span = frames
    assert runs.span < frames
    values = torch.rand(frames, 2, generator=torch.Generator().manual_seed(0)).double()
    for name in ("mean", "spread", "smooth"):
        assert torch.allclose(getattr(runs, name)(values), getattr(whole, name)(values), atol=1e-3)
    bounds, movable = (whole.smooth(values), whole.smooth(values) + 0.1), torch.ones(frames).bool()
    ours, exact = (Smoothest(one, movable)(*bounds) for one in (runs, whole))
    assert torch.allclose(ours, exact, atol=5e-3)


def test_a_window_that_would_take_gigabytes_is_refused():
    with pytest.raises(ValueError, match="shorter window"):
        Windows(20_000, 20_000)
