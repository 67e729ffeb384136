"""What a pipeline keeps of its input is told by what it returns, whatever it calls its mask."""

import diffusers as d
import numpy as np
import pytest
import torch
from diffusers.models.autoencoders.vae import DecoderOutput
from PIL import Image, ImageFilter, ImageOps

from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain, measure
from tests.diffusers.pipelines.builds import BUILDS, build, embeds, mask, photo
from tests.diffusers.pipelines.inpainter import INSIDE, MASK, SOURCE, inpainter
from tests.diffusers.pipelines.painter import HALVER, Halver
from tests.support import may_be_forced, quiet, seeded, to_tensor

WANTED = to_tensor([SOURCE])
WANTED[..., 24:48, 34:64] *= 0.75
TARGET = BlockTarget.from_image(WANTED, delta=0.002)  # which the patch alone can meet
BOX = MASK.getbbox()


class Retoucher(d.DiffusionPipeline):
    """A community pipeline. Its model draws the source with `tint`, and `patch` added in the hole.

    It keeps the rest by an "overlay", by "blending" latents, or not at all.
    """

    def __init__(self, vae, scheduler):
        super().__init__()
        self.register_modules(vae=vae, scheduler=scheduler)
        self.calls = 0

    @torch.no_grad()
    def __call__(self, photo, keeps, patch=0.0, tint=0.0, **unread):
        self.calls += 1
        source, hole = (to_tensor([one]).float() for one in (photo, self.hole))
        stripes = patch * (torch.arange(128) // 8 % 2 - 0.5)
        pictures = (source, source + torch.tensor([tint, 0, -tint]).view(3, 1, 1) + stripes * hole)
        given, drawn = (0.5 * self.vae.encode(2 * one - 1).latents for one in pictures)
        sample = torch.randn(drawn.shape, generator=seeded())
        self.scheduler.set_timesteps(3)
        for t in self.scheduler.timesteps:
            sample = self.scheduler.step((sample - drawn) / (t / 1000), t, sample)[0]
        if keeps == "blending":
            sample = given.lerp(sample, hole[..., ::2, ::2])
        x = self.vae.decode(2 * sample).sample / 2 + 0.5
        x = source.lerp(x, hole) if keeps == "overlay" else x
        return d.ImagePipelineOutput(x.clamp(0, 1))


def retoucher(hole=MASK):
    pipe = quiet(Retoucher(HALVER, d.FlowMatchEulerDiscreteScheduler()))
    pipe.hole = hole
    return pipe


MASKS = {
    "diffusers' own": ({"mask_image": MASK}, 1),
    "inverted": ({"mask_image": ImageOps.invert(MASK)}, 2),
    "another name": ({"region": np.array(MASK) / 255}, 2),
    "another name, inverted": ({"protect": ImageOps.invert(MASK)}, 2),
}


@pytest.mark.parametrize(("keeps", "patch"), [("overlay", 0), ("blending", 0), ("overlay", 0.2)])
@pytest.mark.parametrize("form", MASKS)
def test_kept_pixels_are_left_alone(form, keeps, patch):
    pipe, (given, calls) = retoucher(), MASKS[form]
    stock = pipe(SOURCE, keeps, patch, **given).images
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, keeps, patch, **given).images
        assert torch.equal(pipe(SOURCE, keeps, patch, **given).images, images)
    assert pipe.calls == 2 + calls  # a wrong guess costs one call, once
    assert measure(images, TARGET).in_band.all()
    assert torch.equal(images[:, :, ~INSIDE], stock[:, :, ~INSIDE])


@pytest.mark.parametrize("given", [{"box": BOX}, {"mask_image": MASK}], ids=["a box", "grown"])
def test_an_overlay_is_found_with_no_mask_that_fits(given):
    hole = MASK.filter(ImageFilter.MaxFilter(21)) if "mask_image" in given else MASK
    pipe, kept = retoucher(hole), np.array(hole) == 0
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, "overlay", tint=0.08, **given).images
    assert measure(images, TARGET).in_band.all()
    assert torch.equal(images[:, :, kept], to_tensor([SOURCE]).float()[:, :, kept])


@pytest.mark.parametrize("tint", [0.0, 0.04])
@may_be_forced
def test_what_the_model_redrew_is_corrected_and_what_it_copied_is_not(tint):
    pipe, target = retoucher(), BlockTarget.from_image(WANTED, delta=0.001, channels="each")
    stock = pipe(SOURCE, None, tint=tint, mask_image=MASK).images
    with constrain(pipe, target):
        images = pipe(SOURCE, None, tint=tint, mask_image=MASK).images
    assert measure(images, target).in_band.all()
    assert (255 * (images - stock)[:, :, ~INSIDE].abs().mean() < 0.5) == (tint == 0)
    cast = 255 * (images - WANTED)[0, 0] - 255 * (images - WANTED)[0, 2]
    assert max(cast[INSIDE].mean().abs(), cast[~INSIDE].mean().abs()) < 2


@pytest.mark.parametrize(("error", "is_kept"), [(4, True), (10, False)])
def test_blended_latents_are_kept_unless_the_vae_changes_them_much(error, is_kept):
    pipe = retoucher()
    pipe.vae = vae = Halver()
    vae.decode = lambda z, **_: DecoderOutput(HALVER.decode(z).sample + error / 127.5)
    stock = pipe(SOURCE, "blending", tint=0.01, mask_image=MASK).images
    with constrain(pipe, BlockTarget.from_image(WANTED + 4 / 255, delta=0.002)):
        images = pipe(SOURCE, "blending", tint=0.01, mask_image=MASK).images
    assert torch.equal(images[:, :, ~INSIDE], stock[:, :, ~INSIDE]) == is_kept


def test_a_subclass_that_renames_and_inverts_its_mask_is_right_at_once(calls):
    class Protecting(d.StableDiffusionInpaintPipeline):
        def __call__(self, photo, protect, **more):
            return super().__call__(image=photo, mask_image=ImageOps.invert(protect), **more)

    pipe, draw = inpainter(None)
    stock = np.array(draw()[0])
    pipe.__class__ = Protecting
    more = embeds(8, height=96, width=128, num_inference_steps=4, generator=seeded())
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, ImageOps.invert(MASK), **more).images
    assert (len(calls), bool(measure(images, TARGET).in_band)) == (1, True)
    assert np.array_equal(np.array(images[0])[~INSIDE], stock[~INSIDE])


def test_a_black_and_white_input_is_not_taken_for_a_mask():
    pipe, target = retoucher(), BlockTarget.from_image(0.9 * to_tensor([SOURCE]))
    with constrain(pipe, target):
        assert measure(pipe(SOURCE, None, scribble=MASK).images, target).in_band.all()
    assert pipe.calls == 1


@pytest.mark.skipif(not hasattr(d, BUILDS["wan_animate"].needs), reason="a newer diffusers")
@pytest.mark.parametrize("has_mask", [True, False])
def test_of_a_video_only_the_frames_that_were_kept_are_left(has_mask):
    pipe, arguments = build("wan_vace_with_references")
    video, black, stock = (
        [photo()] * 5,
        Image.new("L", (48, 32)),
        pipe.video_processor.postprocess_video,
    )

    def keep_the_first(*args, **kwargs):
        frames = stock(*args, **kwargs)
        frames[0, 0] = np.array(video[0]) / 255
        return frames

    pipe.video_processor.postprocess_video = keep_the_first
    arguments |= {"video": video, "reference_images": None}
    arguments["mask"] = [black] * 3 + [mask()] * 2 if has_mask else None
    target = BlockTarget.from_image(photo(seed=1))
    with constrain(pipe, target), pytest.warns(VDeltaWarning) as seen:
        frames = pipe(**arguments).frames[0]
    assert measure(frames, target).in_band.tolist() == [False] + [True] * 4
    assert any("keeps image 0 to its input" in str(one.message) for one in seen)
