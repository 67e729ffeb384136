"""`constrain` and `vae=` in the stock latent pipelines."""

import copy

import diffusers
import numpy as np
import pytest
import torch
from diffusers import AutoencoderTiny, DDIMScheduler, FlowMatchEulerDiscreteScheduler, FluxPipeline

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, constrain, measure
from tests import tiny
from tests.support import (
    gaussian_clean,
    may_be_forced,
    picture,
    quiet,
    seeded,
    to_tensor,
    worst_block,
)

TARGETS = [BlockTarget.from_image(picture(seed=i), delta=0.002) for i in range(2)]
TARGET = TARGETS[0]


def call(pipe, arguments, **more):
    return pipe(**{**arguments, **more}, generator=seeded())[0]


def count_calls(vae):
    calls = []
    for part in (vae.encoder, vae.decoder):
        part.register_forward_hook(lambda *_: calls.append(1))
    return calls


@pytest.fixture(scope="module")
def vae():
    """A random VAE has no inverse to steer by, so this one is trained for a moment."""
    torch.manual_seed(0)
    vae = tiny.vae(scaling_factor=0.5, shift_factor=0.1, mid_block_add_attention=False)
    optimizer = torch.optim.Adam(vae.parameters(), 5e-3)
    for i in range(150):
        x = 2 * torch.cat([picture(8, seed=4 * i + j) for j in range(4)]) - 1
        optimizer.zero_grad()
        (vae(x).sample - x).square().mean().backward()
        optimizer.step()
    return vae.requires_grad_(False)


def test_latents_are_steered_near_the_band_before_the_pixel_pass(vae):
    mean = 0.5 * (vae.encode(2 * picture(seed=9) - 1).latent_dist.mode() - 0.1)

    def worst(scheduler):
        scheduler.set_timesteps(10)
        z = torch.randn(2, 4, 16, 16, generator=seeded())
        for t in scheduler.timesteps:
            alpha, sigma = (
                scheduler.alphas_cumprod[t] ** 0.5,
                (1 - scheduler.alphas_cumprod[t]) ** 0.5,
            )
            z = scheduler.step(mean + gaussian_clean(z - alpha * mean, alpha, sigma), t, z)[0]
        return worst_block((vae.decode(z / 0.5 + 0.1).sample / 2 + 0.5).clamp(0, 1), TARGET)

    stock = DDIMScheduler(clip_sample=False, prediction_type="sample")
    with pytest.warns(VDeltaWarning, match="near the band"):
        assert worst(VDeltaScheduler.wrap(stock, TARGET, vae=vae)) < 3 < worst(stock) / 2
    with pytest.warns(VDeltaWarning, match="near the band"):  # with no help from the last step
        assert worst(VDeltaScheduler.wrap(stock, TARGET, vae=vae, steps=(0, 9))) < worst(stock) / 2


@pytest.mark.parametrize("name", ["sd3", "flux"])
@pytest.mark.parametrize("options", [{}, {"renoise": 0}], ids=["default", "renoise=0"])
def test_a_stock_pipeline_ends_near_the_band_by_steering_alone(name, options, vae):
    """Neither the last step nor the pixel pass has a part in what is measured."""
    pipe, arguments = tiny.build(name)
    pipe.vae = vae

    def last_distance(**options):
        with constrain(pipe, TARGET, vae_calls=10, **options) as log:
            call(pipe, arguments, num_inference_steps=10, output_type="latent")
        return max(row["V_delta_before"] for row in log.rows[-2:])

    assert last_distance(**options) < 0.05 * last_distance(mode="observe")


@may_be_forced
def test_other_outputs():
    pipe, arguments = tiny.build("sd")
    with constrain(pipe, TARGET) as log:
        images, nsfw = pipe(**arguments, output_type="pt", return_dict=False, guidance_scale=1)
        assert (worst_block(images, TARGET) <= 1, nsfw) == (True, None)
        assert log.rows[-1]["max_deviation_after"] == pytest.approx(
            measure(images, TARGET).max_deviation[-1]
        )
        result = pipe(**arguments)
        assert result.images is result["images"] is result[0]
        assert call(pipe, arguments, output_type="latent").shape == (2, 4, 16, 16)


@may_be_forced
def test_regions_and_colour():
    labels = np.tri(32, dtype=int)
    target = BlockTarget.from_image(picture(), labels, 0.002, "each")
    pipe, arguments = tiny.build("flux")
    with constrain(pipe, target):
        assert measure(call(pipe, arguments), target).in_band.all()


@may_be_forced
def test_an_image_that_the_safety_checker_blacks_out_stays_black():
    pipe, arguments = tiny.build("sd")

    def censor(image, device, dtype):
        image[0] = 0
        return image, [True, False]

    pipe.run_safety_checker = censor
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="image 0 all black"):
        images = call(pipe, arguments)
    assert to_tensor(images[:1]).max() == 0
    assert worst_block(images[1:], TARGET) <= 1


@may_be_forced
def test_restores_after_an_error_and_nests():
    pipe, arguments = tiny.build("sd")
    before = type(pipe), pipe.scheduler
    with pytest.raises(ValueError, match="3 targets"), constrain(pipe, [TARGET] * 3):
        call(pipe, arguments)
    assert (type(pipe), pipe.scheduler) == before
    with constrain(pipe, TARGETS[0]):
        with constrain(pipe, TARGETS[1]):
            assert worst_block(call(pipe, arguments), TARGETS[1]) <= 1
        assert worst_block(call(pipe, arguments), TARGETS[0]) <= 1


@pytest.mark.parametrize(("budget", "steps"), [(None, 4), (None, 20), (1, 5), (6, 10), (12, 10)])
def test_the_budget_of_vae_calls(budget, steps):
    pipe, arguments = tiny.build("sd")
    with constrain(pipe, TARGET, vae_calls=budget):
        first = call(pipe, arguments, num_inference_steps=steps, output_type="latent")
        calls = count_calls(pipe.vae)  # the calibration is done by now
        assert torch.equal(
            call(pipe, arguments, num_inference_steps=steps, output_type="latent"), first
        )
    assert (budget or 2) / 2 < len(calls) <= (budget or 2)


@may_be_forced
def test_a_tiny_autoencoder_takes_the_place_of_the_vae():
    pipe, arguments = tiny.build("sd")
    sizes = {"encoder_block_out_channels": (8, 8), "decoder_block_out_channels": (8, 8)}
    small = AutoencoderTiny(**sizes, num_encoder_blocks=(1, 1), num_decoder_blocks=(1, 1))
    big_calls, small_calls = count_calls(pipe.vae), count_calls(small)
    with constrain(pipe, TARGET, vae=small):
        assert worst_block(call(pipe, arguments), TARGET) <= 1
    assert len(big_calls) == 1
    assert len(small_calls) > 6


def test_a_float16_vae_is_upcast_if_it_asks_and_restored():
    vae, seen = tiny.vae(force_upcast=True).half(), set()
    vae.decoder.register_forward_hook(lambda module, inputs, output: seen.add(output.dtype))
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(clip_sample=False), TARGET, vae=vae)
    scheduler.set_timesteps(3)
    x = torch.randn(1, 4, 8, 8, generator=seeded()).half()
    assert scheduler.step(x, scheduler.timesteps[0], x).prev_sample.dtype == torch.float16
    assert (seen, vae.dtype) == ({torch.float32}, torch.float16)
    assert copy.deepcopy(scheduler)._vdelta_options.codec.vae is vae


@pytest.mark.parametrize("name", ["sd", "flux", "lcm", "animatediff"])
def test_a_latent_target_needs_no_vae(name):
    pipe, arguments = tiny.build(name)
    reference = 4 * picture(16, channels=4) - 2
    target = BlockTarget.from_latents(reference, delta=0.002)
    calls = count_calls(pipe.vae)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target)
    z = call(pipe, arguments, output_type="latent")
    if name == "flux":
        z = FluxPipeline._unpack_latents(z, 32, 48, pipe.vae_scale_factor)
    if name == "animatediff":
        z = z.transpose(1, 2).flatten(0, 1)
    sums = (
        torch.nn.functional.softplus(z.double())
        .unflatten(3, (4, -1))
        .unflatten(2, (4, -1))
        .sum((3, 5))
    )
    assert (sums / sums.sum((2, 3), keepdim=True) - target.w_ref).abs().max() <= 0.002
    assert measure(z, target).in_band.all()
    assert not calls


@pytest.mark.parametrize("frames_first", [True, False])
def test_both_video_layouts_in_a_loop_of_ones_own(frames_first):
    targets = [
        BlockTarget.from_latents(picture(8, channels=4, seed=i), delta=0.001) for i in range(2)
    ]
    scheduler = VDeltaScheduler.wrap(FlowMatchEulerDiscreteScheduler(), targets)
    scheduler.set_timesteps(2)
    x = torch.randn(2, 3, 4, 8, 8, generator=seeded()).transpose(1, 1 if frames_first else 2)
    for t in scheduler.timesteps:
        x = scheduler.step(x / 2, t, x)[0]
    for clip, target in zip(x.transpose(1, 1 if frames_first else 2), targets, strict=True):
        assert measure(clip, target).in_band.tolist() == [True] * 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("output_type", ["pil", "np", "pt"])
@may_be_forced
def test_half_precision_pipelines(dtype, output_type):
    pipe, arguments = tiny.build("sd3")
    with constrain(pipe.to(dtype), TARGET):
        assert worst_block(call(pipe, arguments, output_type=output_type), TARGET) <= 1


def test_packed_latents_in_a_loop_of_ones_own():
    target = BlockTarget.from_latents(picture(8, channels=4))
    x = torch.randn(1, 24, 16, generator=seeded())

    def step(**options):
        scheduler = VDeltaScheduler.wrap(FlowMatchEulerDiscreteScheduler(), target, **options)
        scheduler.set_timesteps(1)
        return scheduler.step(x / 2, scheduler.timesteps[0], x)[0]

    assert measure(
        FluxPipeline._unpack_latents(step(latent_size=(8, 12)), 8, 12, 1), target
    ).in_band
    with pytest.raises(ValueError, match="latent_size="):
        step()


@pytest.mark.parametrize("name", ["sd", "flux", "ldm"])  # LDM's latents have three channels
def test_a_pixel_target_on_latents_needs_a_vae(name):
    pipe, arguments = tiny.build(name)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET)
    with pytest.raises(ValueError, match=r"vae=pipe\.vae"):
        call(pipe, arguments)


def test_a_saved_latent_pipeline_finds_its_vae_again(tmp_path):
    pipe, arguments = tiny.build("dit")
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGETS, vae=pipe.vae, vae_calls=4)
    pipe.save_pretrained(tmp_path)
    loaded = quiet(diffusers.DiffusionPipeline.from_pretrained(tmp_path))
    with pytest.warns(VDeltaWarning, match="near the band"):
        images = [call(one, arguments, output_type="np") for one in (pipe, loaded)]
    np.testing.assert_allclose(*images, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The scheduler sees latents only")
@pytest.mark.parametrize(("calls", "sides"), [(None, [21] * 4), (2, [64, 64])])
def test_by_default_large_pictures_are_decoded_at_a_ninth_of_the_cost(calls, sides):
    narrow = {"block_out_channels": (2,) * 4, "mid_block_add_attention": False}
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 4, "norm_num_groups": 2}
    vae = diffusers.AutoencoderKL(up_block_types=("UpDecoderBlock2D",) * 4, **narrow, **blocks)
    seen = []
    vae.decoder.register_forward_pre_hook(lambda _, x: seen.append(x[0].shape[-1]))
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(), TARGET, vae=vae, vae_calls=calls)
    scheduler.set_timesteps(4)
    z = torch.randn(1, 4, 64, 64, generator=seeded())
    for t in scheduler.timesteps:
        z = scheduler.step(z / 2, t, z)[0]
    assert [side for side in seen if side > 8] == sides  # the others are the calibration's
