"""What picture a sample is taken for: of any channels, one that tiles, one that is cut."""

from types import MethodType

import diffusers as d
import numpy as np
import pytest
import torch
from diffusers.image_processor import PixArtImageProcessor
from torch.nn.functional import conv2d, pad

from diffusers_vdelta import (
    BlockTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    measure,
)
from diffusers_vdelta._diffusers.adapter import Postprocess, find_wraps
from tests import tiny
from tests.diffusers.pipelines import builds
from tests.diffusers.pipelines.builds import photo
from tests.diffusers.pipelines.inpainter import INSIDE, SIZES, SOURCE, inpainter
from tests.support import (
    gaussian_pipeline,
    may_be_forced,
    picture,
    quiet,
    seeded,
    to_tensor,
    worst_block,
)

TARGET = BlockTarget.from_masses([[1, 1.2], [1.2, 1]], 0.004)


@pytest.mark.parametrize("channels", [2, 4, 6])
@pytest.mark.parametrize("alone", [True, False], ids=["wrap", "constrain"])
def test_a_pixel_model_may_have_any_number_of_channels(channels, alone):
    pipe = gaussian_pipeline(16, channels)
    call = {"num_inference_steps": 5, "output_type": "pil" if channels < 5 else "np"}
    assert not measure(pipe(**call, generator=seeded()).images, TARGET).in_band.all()
    if alone:
        pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET)
        images, log = pipe(**call, generator=seeded()).images, pipe.scheduler.log
    else:
        with constrain(pipe, TARGET) as log:
            images = pipe(**call, generator=seeded()).images
    assert (bool(measure(images, TARGET).in_band), len(log.rows)) == (True, 5)


@pytest.mark.parametrize(
    ("scheduler", "is_latent"),
    [
        (d.DDPMScheduler(), False),
        (d.DPMSolverMultistepScheduler(), False),
        (d.DDIMScheduler(clip_sample=False, **tiny.SD_BETAS), True),
        (d.FlowMatchEulerDiscreteScheduler(shift=3.0), True),
    ],
)
def test_in_a_loop_of_ones_own_the_scheduler_tells_latents_from_pixels(scheduler, is_latent):
    scheduler, x = VDeltaScheduler.wrap(scheduler, TARGET), torch.zeros(1, 4, 8, 8)
    scheduler.set_timesteps(3)
    if is_latent:
        with pytest.raises(ValueError, match="is a latent"):
            scheduler.step(x, scheduler.timesteps[0], x)
    else:
        scheduler.step(x, scheduler.timesteps[0], x)
        assert len(scheduler.log.rows) == 1


def sideways(self, x, weight, bias):
    x = pad(pad(x, (1, 1, 0, 0), mode="circular"), (0, 0, 1, 1))
    return conv2d(x, weight, bias, self.stride, 0, self.dilation, self.groups)


def test_circular_padding_is_found_for_each_axis():
    layer = torch.nn.Conv2d(3, 4, 3, padding=1)
    assert find_wraps([layer]) == (False, False)
    layer._conv_forward = MethodType(sideways, layer)
    assert find_wraps([layer]) == (False, True)
    assert find_wraps([torch.nn.Conv2d(3, 4, 3, padding=1, padding_mode="circular")]) == (
        True,
        True,
    )


@may_be_forced
def test_a_texture_that_tiles_still_does():
    pipe, arguments = tiny.build("sd")
    for layer in (*pipe.vae.modules(), *pipe.unet.modules()):
        if isinstance(layer, torch.nn.Conv2d):
            layer.padding_mode = "circular"
    pipe.vae.decoder.conv_out.weight.data *= 0.1
    with constrain(pipe, BlockTarget.from_masses([[1.2, 1.2, 0.8, 0.8]] * 4, "3%")):
        columns = pipe(**arguments, generator=seeded(), output_type="pt").images.mean((0, 1, 2))
    assert (columns[0] - columns[-1]).abs() < 1.5 * columns.diff().abs().max()


@pytest.mark.parametrize("padding", SIZES)
def test_a_target_from_the_source_describes_the_returned_picture(padding):
    pipe, draw = inpainter(padding)
    stock = np.array(draw()[0]).astype(int)
    with constrain(pipe, BlockTarget.from_image(SOURCE, channels="each")):
        assert np.abs(np.array(draw()[0]) - stock)[INSIDE].mean() < 1


@pytest.mark.parametrize("padding", SIZES)
def test_only_the_mask_is_steered_and_corrected(padding, calls):
    pipe, draw = inpainter(padding)
    wanted = to_tensor([SOURCE])
    wanted[..., 24:48, 34:64] *= 0.75
    wanted[..., 48:72, 64:94] *= 1.2
    target, stock = BlockTarget.from_image(wanted, delta=0.002), draw()
    with constrain(pipe, target):
        images = draw()
    assert worst_block(images, target) <= 1
    assert np.array_equal(np.array(images[0])[~INSIDE], np.array(stock[0])[~INSIDE])
    (call,) = calls
    before_the_pass = measure(call.run.adapter.images(call.run.final), target).max_deviation
    assert before_the_pass < 0.4 * measure(stock, target).max_deviation


@pytest.mark.parametrize("padding", SIZES)
def test_a_band_that_the_mask_cannot_reach_is_reported(padding):
    pipe, draw = inpainter(padding)
    masses = np.ones((4, 4))
    masses[0, 0] = 4
    stock = draw()
    with constrain(pipe, BlockTarget.from_masses(masses)), pytest.warns(VDeltaWarning) as seen:
        images = draw()
    assert any("band" in str(warning.message) for warning in seen)
    assert np.array_equal(np.array(images[0])[~INSIDE], np.array(stock[0])[~INSIDE])


@pytest.mark.skipif(not hasattr(d, "VisualClozePipeline"), reason="a newer diffusers")
def test_of_a_grid_of_examples_the_returned_cell_is_steered(calls):
    pipe, arguments = builds.visualcloze()
    arguments |= {"num_inference_steps": 2, "output_type": "pt", "generator": seeded()}
    with constrain(quiet(pipe), BlockTarget.from_image(photo()), mode="observe"):
        images = pipe(**arguments).images
    torch.testing.assert_close(
        calls[0].run.adapter.images(calls[0].run.final), images, atol=1e-4, rtol=0
    )


def test_a_picture_that_is_cut_down_is_steered_as_it_is_returned():
    x = picture(16, 24)
    crop, cut = Postprocess(aspect=3.0), PixArtImageProcessor.resize_and_crop_tensor(x, 24, 8)
    assert torch.equal(crop.place(x)[0], cut)
    assert torch.allclose(crop.place(x + crop.lift(cut**2, x))[0], cut + cut**2)
