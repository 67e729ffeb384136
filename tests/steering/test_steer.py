"""V_δ falls along a run, the model chooses a picture that fits, and the seed keeps its hold."""

import warnings

import pytest
import torch
from diffusers import DDIMPipeline, DDIMScheduler, FlowMatchEulerDiscreteScheduler

from benchmarks.speed import count_operations
from diffusers_vdelta import (
    BlockTarget,
    FeatureTarget,
    HistogramTarget,
    VDeltaScheduler,
    constrain,
    embedded_pipeline,
)
from tests import tiny
from tests.diffusers.schedulers.loop import EVERY, TARGET, build, run
from tests.support import gaussian_pipeline, photo, picture, quiet, seeded, worst_block

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # that it is too wide
    NEVER = BlockTarget.from_masses([[1, 1]], 1.0)
# A model that knows eight pictures, in which the texture tells far more than the light does.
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


def test_with_guide_the_model_draws_the_picture_that_fits():
    """The prior knows only light, so here the default gains little and the gradient much."""
    retouched, moved, guided = chosen(renoise=0), chosen(), chosen(guide=True)
    assert retouched < moved < 0.5
    assert guided > 0.75


def curve(log, images):
    """The batch's mean V_δ of the model's own estimate at each step."""
    return torch.tensor([row["V_delta_before"] for row in log]).view(-1, images).mean(1)


def rises(values):
    return values.diff().clamp_min(0).sum() / values[0]


def masses(rows, brightness):
    return lambda: BlockTarget.from_masses(rows, brightness=brightness)


LAYOUTS = {
    "sky": masses([[5], [4], [2], [2]], 0.55),
    "shirt": masses([[2, 3, 3, 2], [1, 3, 3, 1], [0, 3, 3, 0], [0, 3, 3, 0]], 0.35),
    "centre": masses([[1, 1, 1], [1, 3, 1], [1, 1, 1]], 0.35),
    "checkerboard": masses([[3, 1, 3, 1], [1, 3, 1, 3]] * 2, 0.3),
    "histogram": lambda: HistogramTarget.from_image(photo(28).mean(-1) / 400),
}


@pytest.mark.parametrize(
    ("name", "sampler"), [*((name, "DDIM") for name in LAYOUTS), ("sky", "DDPM"), ("shirt", "DDPM")]
)
def test_v_delta_falls_on_the_embedded_model(name, sampler):
    pipe = embedded_pipeline()
    pipe = quiet(DDIMPipeline(pipe.unet, pipe.scheduler) if sampler == "DDIM" else pipe)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, LAYOUTS[name]())
    pipe(6, seeded(), num_inference_steps=25)
    values = curve(pipe.scheduler.log, 6)
    assert rises(values) <= 0.25
    assert values[-1] < 0.02 * values[0]


def gaussian_run(target, size=32, **options):
    """The curve of V_δ under an exact denoiser."""
    pipe = gaussian_pipeline(size, pipeline=DDIMPipeline)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, **options)
    pipe(8, seeded(), num_inference_steps=20)
    return curve(pipe.scheduler.log, 8)


@pytest.mark.parametrize(
    "options",
    [{}, {"channels": "each"}, {"blocks": torch.arange(32 * 32).view(32, 32) // 200}],
    ids=["grid", "colour", "label map"],
)
@pytest.mark.filterwarnings("ignore:The run ends with")
def test_the_move_of_the_noise_alone_does_most_of_the_work(options):
    target = BlockTarget.from_image(picture(channels=1).expand(-1, 3, -1, -1), **options)
    unmoved, moved = (gaussian_run(target, steps=(0, 1), renoise=one)[-1] for one in (0, None))
    assert moved < 0.5 * unmoved


def test_thousands_of_blocks_are_steered_with_no_table_of_their_pairs():
    target = BlockTarget.from_image(picture(128), (64, 64), "5%")
    assert (values := gaussian_run(target, 128))[-1] < 0.02 * values[0]
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(), target)
    steps = count_operations(scheduler, torch.randn(1, 3, 128, 128, generator=seeded()), 3)
    assert max(step.largest for step in steps[:2]) < 64**4 / 100


def test_nearby_noise_gives_nearby_images():
    def image(noise):
        unet = gaussian_pipeline().unet
        scheduler = VDeltaScheduler.wrap(DDIMScheduler(), TARGET)
        scheduler.set_timesteps(20)
        for t in scheduler.timesteps:
            noise = scheduler.step(unet(noise, t).sample, t, noise)[0]
        return noise

    noise, other = torch.randn(2, 4, 3, 32, 32, generator=seeded())
    assert (image(noise) - image(noise + 0.01 * other)).std() < 0.01


def test_a_target_that_only_the_forecast_misses_changes_no_step():
    """The prior expects more contrast than this model has, and so more than the band allows."""
    flat = BlockTarget.from_masses([[1] * 4] * 4, "10%")

    def sample(scheduler):
        return run("DDIM", scheduler, lambda x, *_: 0 * x, steps=5)[-2][0]

    assert torch.equal(sample(VDeltaScheduler.wrap(build("DDIM"), flat)), sample(build("DDIM")))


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
    assert torch.allclose(alone, latents(0, 1, guide=guide)[1:], atol=1e-3)
    assert (alone - latents(1, renoise=None if guide else 0)).abs().mean() > 10 * 1e-3


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, [0]), ({"steps": (2, None)}, [2]), ({"renoise": 0}, []), ({"renoise": 1}, [0, 1, 2, 3])],
)
def test_the_steps_that_change_the_noise(options, expected):
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(clip_sample=False), TARGET, **options)
    scheduler.set_timesteps(10)
    (x, out), changed = torch.randn(2, 1, 3, 16, 16, generator=seeded()), []
    for i, t in enumerate(scheduler.timesteps[:4]):
        x, clean = scheduler.step(out, t, x).to_tuple()
        alpha_bar = scheduler.alphas_cumprod[t - 100]
        found = (x - alpha_bar**0.5 * clean) / (1 - alpha_bar) ** 0.5
        changed += [i] * bool((found - out).abs().max() > 1e-4)
    assert changed == expected


def test_a_kind_that_needs_real_pictures_changes_the_noise_at_each_early_step():
    def brightness(x):
        return torch.stack([x.mean((1, 2, 3)), 1 - x.mean((1, 2, 3))], 1)

    target = FeatureTarget(brightness, [0.7, 0.3], 0.02)
    scheduler = VDeltaScheduler.wrap(FlowMatchEulerDiscreteScheduler(), target)
    scheduler.set_timesteps(10)
    x = torch.randn(1, 3, 16, 16, generator=seeded())
    for t, sigma in zip(scheduler.timesteps[:4], scheduler.sigmas, strict=False):
        before, x = x, scheduler.step(x / sigma, t, x)[0]  # the estimate is always grey
        assert (x / x.std() - before / before.std()).std() > 0.3
    assert x.mean() > 0.05


def test_a_step_on_pixels_is_few_operations():
    stock, x = FlowMatchEulerDiscreteScheduler(), torch.randn(1, 3, 32, 32, generator=seeded())
    ours, theirs = (
        count_operations(one, x) for one in (VDeltaScheduler.wrap(stock, TARGET), stock)
    )
    assert max(step.count for step in ours[1:-1]) - theirs[1].count <= 72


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
        assert ours[step].count - theirs[step].count <= 105
        assert ours[step].largest < 128 * 128


def test_cosmos_2_steps_a_flow_scheduler_with_a_signal_of_full_strength():
    scheduler = FlowMatchEulerDiscreteScheduler()
    scheduler.register_to_config(sigma_data=1.0)
    scheduler = VDeltaScheduler.wrap(scheduler, TARGET, renoise=0)
    scheduler.set_timesteps(sigmas=[80.0, 20.0, 1.0])
    noise = torch.randn(1, 3, 32, 32, generator=seeded())
    x = scheduler.step(noise, scheduler.timesteps[0], 80 * noise)[0]
    assert worst_block((x - 20 * noise) / 2 + 0.5, TARGET) < 1.1
