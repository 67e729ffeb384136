"""What researchers do with a scheduler in loops of their own."""

import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler

from diffusers_vdelta import BlockTarget, HistogramTarget, VDeltaScheduler
from tests import tiny
from tests.diffusers.schedulers.loop import TARGET
from tests.support import gaussian_clean, picture, seeded

pytestmark = pytest.mark.filterwarnings("ignore:The scheduler sees latents only")


def estimate(scheduler, x, t):
    alpha_bar = scheduler.alphas_cumprod[t]
    return gaussian_clean(x, alpha_bar**0.5, (1 - alpha_bar) ** 0.5)


def wrapped(target=TARGET, cls=DDIMScheduler, **options):
    stock = cls(prediction_type="sample", clip_sample=False)
    scheduler = VDeltaScheduler.wrap(stock, target, **options)
    scheduler.set_timesteps(10)
    return scheduler


@torch.no_grad()
def sample(scheduler, x, looks=0):
    for t in scheduler.timesteps:
        output = estimate(scheduler, x, t)
        for _ in range(looks):
            scheduler.step(0.9 * output, t, x + 0.1)
        x = scheduler.step(output, t, x).prev_sample
    return x


@pytest.mark.parametrize("kind", ["blocks", "histogram", "latents", "observe"])
def test_looking_with_an_extra_step_changes_neither_the_picture_nor_the_log(kind):
    options = {
        "blocks": {},
        "histogram": {"target": HistogramTarget.from_image(picture())},
        "latents": {"vae": tiny.vae()},
        "observe": {"mode": "observe"},
    }[kind]
    x = torch.randn(2, 4 if kind == "latents" else 3, 16, 16, generator=seeded())
    once, twice = wrapped(**options), wrapped(**options)
    assert torch.equal(sample(once, x), sample(twice, x, looks=2))
    assert once.log.rows == twice.log.rows
    assert len(twice.log.rows) == 20


def test_a_second_run_needs_no_set_timesteps():
    scheduler, x = wrapped(), torch.randn(1, 3, 16, 16, generator=seeded())
    assert torch.equal(sample(scheduler, x), sample(scheduler, x))
    assert len(scheduler.log.rows) == 10


@pytest.mark.parametrize("cls", [DDIMScheduler, DDPMScheduler])
@pytest.mark.parametrize("guide", [False, True])
@pytest.mark.filterwarnings("ignore:guide=True cannot work")
def test_a_gradient_passes_through_the_clean_estimate(cls, guide):
    scheduler, x = wrapped(cls=cls, guide=guide), torch.randn(1, 3, 16, 16, generator=seeded())
    for t in scheduler.timesteps:
        x = x.detach().requires_grad_()
        output = estimate(scheduler, x, t)
        (expected,) = torch.autograd.grad(output.sum(), x, retain_graph=True)
        (slope,) = torch.autograd.grad(scheduler.step(output, t, x).pred_original_sample.sum(), x)
        assert torch.allclose(slope, expected)
        x = scheduler.step(output.detach(), t, x.detach() - 0.01 * slope).prev_sample
    assert [row["step"] for row in scheduler.log.rows] == [*range(10)]


def test_a_smooth_walk_through_starting_noise_gives_smooth_frames():
    start, end = torch.randn(2, 1, 3, 16, 16, generator=seeded())
    angles = torch.arange(8).view(-1, 1, 1, 1) * torch.pi / 240
    target = BlockTarget.from_masses([[1, 2], [2, 1]])
    frames = sample(wrapped(target), start * angles.cos() + end * angles.sin())
    assert 127.5 * frames.diff(n=2, dim=0).abs().mean() < 0.2
