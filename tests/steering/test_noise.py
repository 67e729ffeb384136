"""The default's early noise and `guide=True` let the model choose, and keep the seed's hold."""

import warnings

import pytest
import torch
from diffusers import DDIMScheduler, FlowMatchEulerDiscreteScheduler

from benchmarks.operations import count_operations
from diffusers_vdelta import BlockTarget, VDeltaScheduler, constrain
from tests import tiny
from tests.schedulers.loop import EVERY, TARGET, build, run
from tests.support import picture, seeded, worst_block

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # that it is too wide
    NEVER = BlockTarget.from_masses([[1, 1]], 1.0)
# A model that knows eight pictures, in which the texture tells more than the light does. They have
# as many values as small latents, so they get tilts of full length.
KNOWN = torch.cat([picture(40, seed=i) for i in range(8)]) - 0.5
KNOWN = KNOWN + 0.2 * torch.randn(KNOWN.shape, generator=seeded()).sign()


def chosen(**options):
    """How often that model ends on the picture whose layout was asked for."""
    wanted = torch.arange(64) % 8
    targets = [BlockTarget.from_image(KNOWN[i] / 2 + 0.5, delta=0.002) for i in range(8)] * 8
    scheduler = VDeltaScheduler.wrap(FlowMatchEulerDiscreteScheduler(shift=3), targets, **options)
    scheduler.set_timesteps(20)
    x, known = torch.randn(64, *KNOWN.shape[1:], generator=seeded(1)), KNOWN.flatten(1)
    with torch.no_grad():
        for t, s in zip(scheduler.timesteps, scheduler.sigmas, strict=False):
            fit = (1 - s) * x.flatten(1) @ known.T - (1 - s) ** 2 * known.square().sum(1) / 2
            clean = ((fit / s**2).softmax(1) @ known).view(x.shape)
            x = scheduler.step((x - clean) / s, t, x)[0]
        assert not torch.is_grad_enabled()
    return ((x.flatten(1) @ known.T).argmax(1) == wanted).float().mean().item()


def test_the_model_draws_the_picture_that_fits():
    retouched, composed, guided = chosen(renoise=0), chosen(), chosen(guide=True)
    assert retouched < 0.5
    assert composed > 0.75
    assert guided >= composed


@pytest.mark.parametrize("name", EVERY)
def test_a_target_that_never_binds_changes_no_step(name):
    def sample(scheduler):
        torch.manual_seed(0)
        return run(name, scheduler, size=8, steps=5)[-2][0], torch.rand(1)

    ours, theirs = sample(VDeltaScheduler.wrap(build(name), NEVER)), sample(build(name))
    assert all(map(torch.equal, ours, theirs))


@pytest.mark.parametrize(("name", "guide"), [("sd", False), ("flux", False), ("flux", True)])
def test_an_image_depends_on_its_own_generator_alone(name, guide):
    pipe, arguments = tiny.build(name)

    def latents(*seeds, **options):
        more = {"num_images_per_prompt": len(seeds), "generator": [seeded(i) for i in seeds]}
        with constrain(pipe, TARGET, **options):
            return pipe(**arguments | more, output_type="latent")[0]

    alone = latents(1, guide=guide)
    assert not alone.requires_grad
    assert torch.allclose(alone, latents(0, 1, guide=guide)[1:], atol=0.02)
    assert (alone - latents(1, renoise=None if guide else 0)).abs().mean() > 0.05


def test_renoise_0_leaves_the_noise_as_it_is():
    def noise(**options):
        scheduler = VDeltaScheduler.wrap(DDIMScheduler(clip_sample=False), TARGET, **options)
        scheduler.set_timesteps(10)
        x, out = torch.randn(2, 1, 3, 16, 16, generator=seeded())
        result, alpha_bar = scheduler.step(out, 900, x), scheduler.alphas_cumprod[800]
        found = (result[0] - alpha_bar**0.5 * result[1]) / (1 - alpha_bar) ** 0.5
        return (found - out).abs().max()

    assert noise(renoise=0) < 1e-4 < 1 < noise()


@pytest.mark.filterwarnings("ignore:The scheduler sees latents only")
@pytest.mark.parametrize("name", ["FlowMatchEulerDiscrete", "DDIM", "PNDM", "UniPCMultistep"])
def test_a_step_is_few_operations_and_none_at_full_size(name):
    vae = tiny.vae()
    vae.decoder.register_forward_hook(
        lambda *call: call[2].repeat_interleave(4, 2).repeat_interleave(4, 3)
    )
    vae.encoder.register_forward_pre_hook(lambda _, x: torch.nn.functional.avg_pool2d(x[0], 4))
    stock = build(name, **({"skip_prk_steps": True} if name == "PNDM" else {}))
    x = torch.randn(1, 4, 16, 16, generator=seeded())
    ours, theirs = (
        count_operations(VDeltaScheduler.wrap(stock, TARGET, vae=vae), x),
        count_operations(stock, x),
    )
    for step in (1, 2, 3, 5, 12, 17):  # no decode is due at these
        assert ours[step].count - theirs[step].count <= 150
        assert ours[step].largest < 128 * 128


def test_cosmos_2_steps_a_flow_scheduler_with_a_signal_of_full_strength():
    scheduler = FlowMatchEulerDiscreteScheduler()
    scheduler.register_to_config(sigma_data=1.0)
    scheduler = VDeltaScheduler.wrap(scheduler, TARGET, renoise=0)
    scheduler.set_timesteps(sigmas=[80.0, 20.0, 1.0])
    noise = torch.randn(1, 3, 32, 32, generator=seeded())
    x = scheduler.step(noise, scheduler.timesteps[0], 80 * noise)[0]
    assert worst_block((x - 20 * noise) / 2 + 0.5, TARGET) < 1.1
