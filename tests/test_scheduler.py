"""The wrapper in the stock pixel pipelines."""

import numpy as np
import pytest
import torch
from diffusers import DDIMPipeline, DDIMScheduler, DDPMPipeline, DDPMScheduler
from torch.utils._python_dispatch import TorchDispatchMode

import diffusers_vdelta
from benchmarks.fashion import seam_ratio
from diffusers_vdelta import (
    BlockTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    embedded_pipeline,
    measure,
)
from tests.support import (
    gaussian_pipeline,
    may_be_forced,
    picture,
    quiet,
    seeded,
    to_tensor,
    worst_block,
)

TARGET = BlockTarget.from_image(picture(), delta=0.002)


def wrapped(pipe, target=TARGET, **options):
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, **options)
    return pipe


def sample(pipe, batch=2, output_type="np", generator=None, steps=10, **more):
    generator = generator or seeded()
    return pipe(batch, generator, num_inference_steps=steps, output_type=output_type, **more).images


@pytest.mark.parametrize(("pipeline", "more"), [(DDPMPipeline, {}), (DDIMPipeline, {"eta": 0.5})])
@pytest.mark.parametrize("kind", ["epsilon", "v_prediction", "sample"])
@pytest.mark.parametrize("config", [{}, {"clip_sample": False}, {"thresholding": True}])
def test_float_and_pil_images_are_in_the_band(pipeline, more, kind, config):
    pipe = wrapped(gaussian_pipeline(pipeline=pipeline, prediction_type=kind, **config))
    assert worst_block(sample(pipe, steps=4, **more), TARGET) <= 1
    assert worst_block(sample(pipe, output_type="pil", steps=4, **more), TARGET) <= 1


def test_learned_variance():
    assert (
        worst_block(sample(wrapped(gaussian_pipeline(variance_type="learned_range"))), TARGET) <= 1
    )


def test_eta_and_the_generator_reach_the_stock_step():
    pipe = gaussian_pipeline(pipeline=DDIMPipeline)
    stock = sample(pipe, eta=1.0)
    assert np.array_equal(sample(wrapped(pipe, mode="observe"), eta=1.0), stock)
    assert not np.array_equal(sample(pipe, eta=0.0), stock)


@pytest.mark.parametrize("size", [32, 256, (48, 80)])
def test_colour_images_have_no_seams(size):
    images = sample(wrapped(gaussian_pipeline(size)), 4, "pil", steps=5)
    assert worst_block(images, TARGET) <= 1
    assert 0.85 < seam_ratio(to_tensor(images)) < 1.1


def test_float16_pipeline():
    assert (
        worst_block(sample(wrapped(gaussian_pipeline().to(torch.float16)), 8, "pil"), TARGET) <= 1
    )


def test_the_embedded_model_with_a_target_for_each_image():
    pipe = quiet(embedded_pipeline())
    targets = [BlockTarget.from_image(x, delta=0.002) for x in sample(pipe, 8, "pil", seeded(1), 4)]
    images = sample(wrapped(pipe, targets), 8, "pil")
    assert worst_block(images, targets) <= 1
    assert 0.85 < seam_ratio(to_tensor(images)) < 1.1


@pytest.mark.parametrize("blocks", [(1, 1), (5, 3), (30, 30)])
def test_grids_that_do_not_divide_the_image(blocks):
    target = BlockTarget.from_image(picture(100, 61), blocks)
    assert measure(sample(wrapped(gaussian_pipeline(30), target), 2, "pil"), target).in_band.all()


def test_regions_with_shares_by_hand_and_a_free_region():
    labels = np.zeros((64, 64), int)
    labels[16:48, 16:48], labels[56:] = 1, 2
    delta = {0: np.inf, 1: 0.002, 2: np.inf}
    target = BlockTarget.from_masses({0: 0.4, 1: 0.5, 2: 0.1}, delta, blocks=labels)
    x = to_tensor(sample(wrapped(gaussian_pipeline(), target), 16, "pil"))
    assert (x[..., 8:24, 8:24].sum((1, 2, 3)) / x.sum((1, 2, 3)) - 0.5).abs().max() <= 0.002
    assert (x[..., 28:, :].sum((1, 2, 3)) / x.sum((1, 2, 3))).std() > 0.002


def test_regions_are_corrected_without_seams():
    labels = np.kron(np.arange(16).reshape(4, 4), np.ones((5, 5), int))
    target = BlockTarget.from_image(picture(40), labels, 0.002)
    images = sample(wrapped(gaussian_pipeline(128), target), 4, "pil")
    assert worst_block(images, BlockTarget.from_image(picture(40), delta=0.002)) <= 1
    assert 0.85 < seam_ratio(to_tensor(images)) < 1.1


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0.5, 0)])
def test_each_channel_keeps_its_colour(tint):
    reference = picture() * torch.tensor(tint).view(3, 1, 1)
    target = BlockTarget.from_image(reference, delta=0.001, channels="each")
    images = sample(wrapped(gaussian_pipeline(), target), 4, "pil")
    pooled = [torch.nn.functional.avg_pool2d(to_tensor(x), 8) for x in (images, reference)]
    assert (pooled[0] - pooled[1]).abs().max() < 0.015
    assert measure(images, target).in_band.all()
    assert 0.85 < seam_ratio(to_tensor(images)) < 1.1


@pytest.mark.parametrize(("model", "reference"), [(1, 3), (3, 1)])
@pytest.mark.parametrize("channels", ["mean", "each"])
def test_grey_and_colour_mix(model, reference, channels):
    x = picture(channels=reference)
    target = BlockTarget.from_image(x, channels=channels)
    images = sample(wrapped(gaussian_pipeline(channels=model), target), 2, "pil")
    assert worst_block(images, BlockTarget.from_image(x)) <= 1


def test_a_second_run_equals_a_fresh_one():
    pipe = wrapped(gaussian_pipeline())
    sample(pipe, 3)
    first = pipe.scheduler.log
    assert np.array_equal(sample(pipe, 2), sample(wrapped(gaussian_pipeline()), 2))
    assert (len(first), len(pipe.scheduler.log)) == (30, 20)


def test_an_image_does_not_depend_on_its_neighbours():
    targets = [BlockTarget.from_image(picture(seed=i), delta=0.002) for i in range(3)]
    together = sample(
        wrapped(gaussian_pipeline(), targets), 3, generator=[seeded(i) for i in range(3)]
    )
    for i, target in enumerate(targets):
        alone = sample(wrapped(gaussian_pipeline(), target), 1, generator=[seeded(i)])
        np.testing.assert_allclose(alone[0], together[i], atol=1e-4)


def test_a_nan_is_reported_with_its_step_and_does_not_spread():
    pipe = wrapped(gaussian_pipeline())
    healthy = sample(pipe, 3)

    def poison(module, inputs, output):
        if inputs[1] == 600:
            output.sample[1, 0, 0, 0] = torch.nan

    pipe.unet.register_forward_hook(poison)
    with pytest.warns(VDeltaWarning, match="NaN at step 3, in image 1"):
        images = sample(pipe, 3)
    assert np.array_equal(images[[0, 2]], healthy[[0, 2]])


def test_wrapping_leaves_the_original_alone_and_again_replaces_the_target():
    pipe = gaussian_pipeline()
    stock, plain = pipe.scheduler, sample(pipe)
    other = BlockTarget.from_image(picture(seed=5))
    assert worst_block(sample(wrapped(wrapped(pipe), other)), other) <= 1
    assert type(pipe.scheduler.unwrap()) is type(stock) is DDPMScheduler
    pipe.scheduler = stock
    assert np.array_equal(sample(pipe), plain)


def test_a_subclass_that_forwards_its_arguments():
    class Counting(DDPMScheduler):
        calls = 0

        def step(self, *args, **kwargs):
            self.calls += 1
            return super().step(*args, **kwargs)

    pipe = gaussian_pipeline()
    pipe.scheduler = Counting()
    assert worst_block(sample(wrapped(pipe)), TARGET) <= 1
    assert pipe.scheduler.calls == 10
    assert diffusers_vdelta.VDeltaCounting is type(pipe.scheduler)


@may_be_forced
def test_a_range_of_steps():
    pipe = wrapped(gaussian_pipeline(), steps=(5, None))
    assert worst_block(sample(pipe), TARGET) <= 1
    assert {row["step"] for row in pipe.scheduler.log if row["V_delta_after"] > 0} == set(range(5))
    with pytest.warns(VDeltaWarning, match="leaves out the last step"):
        sample(wrapped(pipe, steps=(0, 3)))
    with constrain(pipe, TARGET, steps=(0, 3)):
        assert worst_block(sample(pipe, output_type="pil"), TARGET) <= 1


def test_sample_mode_projects_the_noisy_sample_and_warns_of_clipping():
    states = []
    bright = BlockTarget.from_masses([[9, 1]], 0.001)
    pipe = wrapped(
        gaussian_pipeline(), bright, mode="sample", callback=lambda i, t, x: states.append(x)
    )
    with pytest.warns(VDeltaWarning, match="beyond white"):
        sample(pipe)
    assert worst_block(torch.cat(states) + 1, bright) <= 1.001


def test_gradients_pass_through_a_step():
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(clip_sample=False), TARGET, renoise=0)
    scheduler.set_timesteps(2)
    x = start = torch.randn(1, 3, 8, 8, generator=seeded(), requires_grad=True)
    for t in scheduler.timesteps:
        x = scheduler.step(torch.zeros_like(x), t, x).prev_sample
    x.sum().backward()
    assert torch.allclose(start.grad, scheduler.alphas_cumprod[500] ** -0.5)


@pytest.mark.parametrize("blocks", [(3, 5), np.tri(8, dtype=int)])
def test_a_whole_run_needs_no_float64_on_the_device(blocks):
    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert not (getattr(result, "dtype", None) == torch.float64 and result.numel() > 100)
            assert not (getattr(result, "dtype", None) == torch.float64 and result.is_meta)
            return result

    targets = [BlockTarget.from_image(picture(seed=i), blocks, 2e-4) for i in range(2)]
    scheduler = VDeltaScheduler.wrap(DDIMScheduler(), targets)
    scheduler.set_timesteps(3)
    with NoDoubles():  # small tensors in float64 are the targets', which stay on the CPU
        x = torch.empty(2, 3, 96, 96, device="meta")
        assert scheduler.step(x, scheduler.timesteps[0], x).prev_sample.is_meta
        pipe = wrapped(gaussian_pipeline(16).to(torch.float16), targets)
        assert sample(pipe).shape == (2, 16, 16, 3)


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [
        ([TARGET] * 3, {}, "3 targets for a batch of 2"),
        (BlockTarget.from_masses(np.ones((40, 40))), {}, "more blocks than pixels"),
        ("sketch.png", {}, "must be a BlockTarget"),
        (TARGET, {"mode": "clean"}, "mode must be one of"),
        (TARGET, {"steps": (5, 2)}, "start < stop"),
        (TARGET, {"vae_calls": 0}, "vae_calls"),
        (TARGET, {"vae": "vae"}, "autoencoder"),
    ],
)
def test_bad_input(target, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        sample(wrapped(gaussian_pipeline(), target, **options))


def test_a_band_that_8_bits_cannot_express_is_reported():
    target = BlockTarget.from_image(picture(), delta=0)
    with pytest.warns(VDeltaWarning, match="8 bits cannot express"):
        images = sample(wrapped(gaussian_pipeline(), target))
    assert measure(images, target).max_deviation.max() < 1e-6
