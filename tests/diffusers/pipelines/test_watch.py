"""Between two steps, a pipeline shows what it keeps, and a callback shows nothing of it."""

import copy

import diffusers as d
import pytest
import torch
from diffusers.callbacks import MultiPipelineCallbacks, PipelineCallback
from torch.nn.functional import interpolate

from benchmarks.pipelines import assemble
from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain, measure
from diffusers_vdelta._diffusers.adapter import decode_chunk
from tests.diffusers.pipelines.builds import ddim, embeds
from tests.diffusers.pipelines.inpainter import MASK, inpainter
from tests.diffusers.pipelines.inpainter import SOURCE as PHOTO
from tests.diffusers.pipelines.painter import HALVER
from tests.support import gaussian_clean, picture, prediction, quiet, seeded, worst_block

SOURCE = picture(32, 48, seed=2)
WANTED = SOURCE * (1 - 0.3 * (torch.arange(48) >= 24))
TARGET = BlockTarget.from_image(WANTED, blocks=(2, 2), delta=0.004)
HALF = (torch.arange(48) < 12).float().expand(1, 1, 32, 48)
RAMP = (1.2 - torch.arange(48) / 16).clamp(0, 1).expand(1, 1, 32, 48)


class Differential(d.DiffusionPipeline):
    """Before each step, the source is put back where `keep` is above the share of the run that is
    over. With `in_estimate`, it is put into the model's clean estimate instead."""

    def __init__(self, scheduler, vae=None):
        super().__init__()
        self.register_modules(scheduler=scheduler, **({"vae": vae} if vae else {}))
        self.calls, self.scale, self.in_estimate = 0, 0.5, False

    @torch.no_grad()
    def __call__(self, image, callback_on_step_end=None, **unread):
        self.calls += 1
        vae, source = getattr(self, "vae", None), 2 * image - 1
        source = self.scale * vae.encode(source).latents if vae else source
        keep = interpolate(self.keep, source.shape[2:])
        x = noise = torch.randn(source.shape, generator=seeded())
        self.scheduler.set_timesteps(10)
        for i, t in enumerate(self.scheduler.timesteps):
            if not self.in_estimate:  # in place, and so into what the scheduler returned
                x = x.clone() if x is noise else x
                x.copy_(self.scheduler.add_noise(source, noise, t).where(keep > i / 10, x))
            level = self.scheduler.alphas_cumprod[t]
            alpha, sigma = level**0.5, (1 - level) ** 0.5
            clean = source + 0.3 * gaussian_clean(x - alpha * source, alpha, sigma) + 0.05
            clean = source.where(keep > i / 10, clean) if self.in_estimate else clean
            x = self.scheduler.step(prediction("epsilon", x, clean, alpha, sigma), t, x)[0]
            if callback_on_step_end:
                x = callback_on_step_end(self, i, t, {"latents": x})["latents"]
        x = vae.decode(x / self.scale).sample if vae else x
        self.returned = (x / 2 + 0.5).clamp(0, 1)
        return d.ImagePipelineOutput(self.returned.clone())


def differential(keep, vae=None):
    pipe = quiet(Differential(ddim(), vae))
    pipe.keep = keep
    return pipe


def levels(a, b, where):
    return 255 * float((a - b)[where.expand_as(a)].abs().mean())


@pytest.mark.parametrize("vae", [None, HALVER], ids=["pixels", "latents"])
@pytest.mark.parametrize("keep", [HALF, RAMP], ids=["binary", "soft"])
@pytest.mark.parametrize(("name", "keeps"), [("mask_image", 1), ("map", 1), ("change", 0)])
def test_what_differential_diffusion_keeps_is_neither_steered_nor_corrected(vae, keep, name, keeps):
    pipe, given = differential(keep, vae), {name: keep if keeps else 1 - keep}
    stock = pipe(SOURCE, **given).images
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, **given).images
        assert torch.equal(pipe(SOURCE, **given).images, images)
    assert pipe.calls == 4  # a wrong guess costs one call, once
    assert worst_block(images, TARGET) <= 1
    assert worst_block(pipe.returned, TARGET) < 0.6 * worst_block(stock, TARGET)
    assert levels(images, pipe.returned, keep > 0.75) == 0
    assert levels(images, stock, keep > 0.9) < 0.1 * levels(images, stock, keep == 0)


def test_a_grey_that_is_redrawn_for_long_is_not_kept():
    pipe = differential(0.6 * RAMP)
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, mask_image=pipe.keep).images
    assert worst_block(images, TARGET) <= 1
    assert pipe.calls == 2


def test_a_format_and_a_mask_are_learned_from_one_call():
    pipe = differential(RAMP, HALVER)
    pipe.scale = 0.8
    with constrain(pipe, TARGET):
        first, later = (pipe(SOURCE, mask_image=RAMP).images for _ in range(2))
    assert torch.equal(first, later)
    assert (pipe.calls, levels(first, pipe.returned, RAMP == 1)) == (3, 0)


@pytest.mark.parametrize("vae", [None, HALVER], ids=["pixels", "latents"])
def test_a_source_that_is_kept_in_the_estimate_is_found(vae):
    pipe = differential(HALF, vae)
    pipe.in_estimate = True
    stock = pipe(SOURCE, mask_image=HALF).images
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, mask_image=HALF).images
    assert levels(images, stock, HALF == 1) < 0.1 * levels(images, stock, HALF == 0)


@pytest.mark.filterwarnings("ignore:.*mostly forced")
@pytest.mark.parametrize(
    ("keep", "given"), [(HALF, {"columns": 12}), (HALF**0, {"mask_image": HALF**0})]
)
def test_a_kept_part_that_no_mask_explains_is_reported(keep, given):
    pipe = differential(keep)
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="no telling from its mask"):
        assert worst_block(pipe(SOURCE, **given).images, TARGET) <= 1


@pytest.mark.filterwarnings("ignore:.*mostly forced", "ignore::FutureWarning")
@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
def test_a_mask_with_an_edge_thinner_than_a_latent_is_read_at_once(calls):
    pipe, arguments = assemble(d.StableDiffusionInpaintPipeline)
    with constrain(pipe, TARGET):
        pipe(**arguments)
    assert len(calls) == 1


class Dimmer(PipelineCallback):
    tensor_inputs = ("latents",)

    def callback_fn(self, pipe, step, timestep, tensors):
        return {"latents": 0.9 * tensors["latents"]}


def dim_in_place(step, timestep, latents):
    latents *= 0.9


CALLBACKS = {
    "a function": {"callback_on_step_end": Dimmer().callback_fn},
    "an object": {"callback_on_step_end": MultiPipelineCallbacks([Dimmer()])},
    "the older kind": {"callback": dim_in_place, "callback_steps": 1},
}


@pytest.mark.filterwarnings("ignore:.*mostly forced", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", CALLBACKS)
def test_a_callback_is_not_learned_as_the_format(kind, calls):
    """Inpainting gives the callback a blend, and not the tensor that the scheduler returned."""
    pipe, _ = inpainter(None)
    target, white = BlockTarget.from_image(PHOTO), MASK.point(lambda _: 255)
    given = embeds(8, height=96, width=128, image=PHOTO, mask_image=white, num_inference_steps=3)
    with constrain(pipe, target):
        first, dimmed, later = (
            pipe(**given, **more, generator=seeded()).images for more in ({}, CALLBACKS[kind], {})
        )
    assert worst_block(dimmed, target) <= 1
    assert (later == first != dimmed, len(calls)) == (True, 3)


@pytest.mark.parametrize("is_option", [False, True])
def test_a_preview_is_not_taken_for_the_pipelines_own_decode(is_option, calls):
    pipe = differential(0 * HALF, HALVER)

    def preview(*given):
        pipe.vae.decode(torch.zeros(1, 4, 16, 24))
        return given[-1]

    with constrain(pipe, TARGET, callback=preview if is_option else None):
        pipe(SOURCE, None if is_option else preview)
    assert (len(calls[0].found.expected), decode_chunk(calls[0].watch.caller)) == (1, None)


@pytest.mark.filterwarnings("ignore:.*mostly forced")
@pytest.mark.filterwarnings("ignore:.*not the ones that it sampled")
@pytest.mark.parametrize("steps", [range(10), [9]], ids=["each step", "the last"])
def test_a_callback_is_not_learned_as_the_mask(steps):
    def paste(pipe, step, timestep, tensors):
        return {"latents": tensors["latents"].lerp(2 * SOURCE - 1, HALF * (step in steps))}

    pipe = differential(0 * HALF)
    with constrain(pipe, TARGET):
        first = pipe(SOURCE, scribble=HALF).images
        images = pipe(SOURCE, paste, scribble=HALF).images
        assert torch.equal(pipe(SOURCE, scribble=HALF).images, first)
    assert (pipe.calls, worst_block(images, TARGET) <= 1) == (3, True)


@pytest.mark.filterwarnings("ignore:.*mostly forced")
def test_a_mask_that_a_callback_swaps_is_not_learned(calls):
    def swap(pipe, step, timestep, tensors):
        return {} if step else {"mask": 1 - tensors["mask"]}

    pipe, draw = inpainter(None)
    given = embeds(8, height=96, width=128, image=PHOTO, mask_image=MASK, num_inference_steps=8)
    given |= {"callback_on_step_end": swap, "callback_on_step_end_tensor_inputs": ["mask"]}
    target = BlockTarget.from_image(PHOTO)
    with constrain(pipe, target):
        first = draw()
        with pytest.warns(VDeltaWarning, match="no callback changes"):
            assert measure(pipe(**given).images, target).in_band.all()
        assert draw() == first
    assert len(calls) == 3


@pytest.mark.parametrize(
    "change", [lambda x, _: x.clone(), lambda x, step: x * (1 - (step == 2) / 9)]
)
def test_a_format_is_learned_beside_a_callback_that_leaves_the_last_sample(change):
    pipe = differential(0 * HALF, HALVER)
    pipe.scale = 0.8
    with constrain(pipe, TARGET):
        pipe(SOURCE, lambda _, step, t, tensors: {"latents": change(tensors["latents"], step)})
        pipe(SOURCE)
    assert pipe.calls == 3


def test_a_mask_is_learned_beside_a_callback_that_changes_nothing():
    pipe = differential(RAMP)
    with constrain(pipe, TARGET):
        images = pipe(SOURCE, lambda *given: given[-1], mask_image=RAMP).images
    assert (pipe.calls, levels(images, pipe.returned, RAMP == 1)) == (2, 0)


def test_a_copy_of_the_scheduler_has_the_callback_itself():
    pipe = differential(HALF)
    with constrain(pipe, TARGET, callback=dim_in_place):
        assert copy.deepcopy(pipe.scheduler)._vdelta_options.callback is dim_in_place
