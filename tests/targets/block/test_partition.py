import pytest
import torch

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    measure,
)
from diffusers_vdelta._files import images
from diffusers_vdelta._targets.binding import bind
from tests.simulated_device import SimulatedDevice
from tests.support import (
    picture,
    seeded,
)

WAVE = 0.5 + 0.12 * torch.sin(2 * torch.pi * (torch.arange(64) + 0.5) / 64).expand(1, 3, 64, 64)
STRIPES = (torch.arange(64) // 16).expand(64, 64)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kind", ["grid", "regions", "ignore"])
def test_a_correction_runs_on_across_the_edges_that_wrap(kind, axis):
    def turned(x):
        return x if axis else x.mT

    options = {"regions": {"blocks": turned(STRIPES)}, "ignore": {"ignore": turned(STRIPES == 0)}}
    target = BlockTarget.from_image(turned(WAVE), delta=0.001, **options.get(kind, {}))
    x = torch.full_like(WAVE, 0.5)

    def seams(wraps):
        """The jump across the edge, over the largest elsewhere."""
        bound = bind(target, x, wraps=wraps)
        for y in (bound.steer(x), bound.finish(x, lambda same: same)):
            line = turned(y).mean((0, 1, 2))
            yield (line[0] - line[-1]).abs() / line.diff().abs().max()

    assert max(seams((not axis, bool(axis)))) < 1.3
    assert min(seams((bool(axis), not axis))) > 2


@pytest.mark.parametrize("blocks", [(3, 5), torch.randint(7, (9, 9), generator=seeded())])
def test_a_gpu_adds_up_uneven_blocks_in_a_fixed_order(blocks):
    x = torch.rand(2, 3, 47, 61, generator=seeded())
    target = BlockTarget.from_image(picture(), blocks, channels="each")
    with SimulatedDevice("cuda", atomics=True):
        first, second = (target.statistics(x.to("cuda")).cpu() for _ in range(2))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, target.statistics(x), atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_metrics_depend_on_no_global_switch_of_precision(dtype):
    x = torch.cat([picture(25, seed=seed) for seed in range(3)])

    def metrics(images):
        both = BlockTarget.from_image(x[0], (3, 4)) & HistogramTarget.from_image(x[0])
        return torch.stack(measure(images, ClipTarget(both, 2))[:4]).cpu()

    plain = metrics(x)
    torch.set_default_dtype(dtype)
    try:
        with SimulatedDevice("cuda", tf32="all"), torch.autocast("cuda", torch.bfloat16):
            torch.testing.assert_close(metrics(x.to("cuda")), plain, atol=1e-6, rtol=1e-5)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("blocks", [(4, 4), (3, 5), STRIPES])
@pytest.mark.parametrize("ignore", [None, torch.eye(64, dtype=torch.bool) | (STRIPES == 0)])
@pytest.mark.parametrize("channels", ["mean", "each"])
def test_an_image_in_strips_measures_as_it_does_whole(blocks, ignore, channels, monkeypatch):
    def make():
        return BlockTarget.from_image(picture(64), blocks, channels=channels, ignore=ignore)

    target, x = make(), torch.rand(1, 3, 48, 60, generator=seeded()).double()
    monkeypatch.setattr(images, "STRIP_PIXELS", 500)
    assert len([*images.Strips(x)]) > 1
    assert make() == target
    torch.testing.assert_close(target.reading(images.Strips(x), None).metrics, measure(x, target))
