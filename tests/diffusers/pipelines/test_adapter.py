"""What a sample is taken for: pixels of any number of channels, latents, a texture that tiles."""

from types import MethodType

import diffusers as d
import pytest
import torch
from torch.nn.functional import conv2d, pad

from diffusers_vdelta import BlockTarget, VDeltaScheduler, constrain, measure
from diffusers_vdelta._diffusers.adapter import find_wraps
from diffusers_vdelta._diffusers.parts import conventions_of
from tests import tiny
from tests.support import gaussian_pipeline, may_be_forced, seeded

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


def test_a_subclass_has_the_conventions_of_its_stock_parent():
    class FluxStyled(d.StableDiffusionPipeline):
        def __call__(self, *args, **kwargs):
            result = super().__call__(*args, **kwargs)
            self.profiler.step()
            return result

    found = conventions_of(object.__new__(FluxStyled))
    assert (found.statistics, found.upcasts) == ("scaling_factor", None)
