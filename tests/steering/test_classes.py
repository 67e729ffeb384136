"""`ClassTarget` in the wrapper."""

import diffusers as d
import numpy as np
import pytest
import torch
from diffusers import (
    DDIMPipeline,
    DDPMScheduler,
    DPMSolverMultistepScheduler,
    EulerAncestralDiscreteScheduler,
    SASolverScheduler,
    UniPCMultistepScheduler,
)

from diffusers_vdelta import ClassTarget, VDeltaScheduler, VDeltaWarning, constrain
from tests import tiny
from tests.support import gaussian_pipeline, picture, quiet, seeded, to_tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*exact copies")


def is_bright(images):
    return (images.mean((1, 2, 3)) > 0.5).long()


TARGET = ClassTarget([0.25, 0.75], is_bright, 0.05)


def test_the_proportions_end_in_the_band_with_few_copies():
    pipe = gaussian_pipeline(8)
    assert is_bright(to_tensor(pipe(100, seeded(), 25).images)).sum() < 60
    with constrain(pipe, TARGET) as log:
        images = to_tensor(pipe(100, seeded(), 25).images)
    assert 70 <= is_bright(images).sum() <= 80
    assert len(images.unique(dim=0)) >= 95
    assert len(log) == 25
    assert max(row["V_delta_before"] for row in log) > log.rows[-1]["V_delta_after"] == 0
    assert log.rows[-1]["E_block_after"] == pytest.approx(
        2 * abs(is_bright(images).sum().item() / 100 - 0.75), abs=1e-6
    )


@pytest.mark.parametrize(
    "stock", [DPMSolverMultistepScheduler(algorithm_type="sde-dpmsolver++"), SASolverScheduler()]
)
def test_the_history_follows_its_samples(stock):
    """All samples draw the same noise after the start, so a copy must stay like its parent."""
    pipe = gaussian_pipeline(8)
    start = torch.randn(20, 3, 8, 8, generator=seeded())

    def run(scheduler):
        x, generators = start, [seeded(1) for _ in start]
        scheduler.set_timesteps(10)
        for t in scheduler.timesteps:
            x = scheduler.step(pipe.unet(x, t).sample, t, x, generator=generators).prev_sample
        return x.flatten(1)

    def by_rank(images):
        return (images[:, 0, 0, 0] > images[:, 0, 0, 0].median()).long()

    target = ClassTarget([0.1, 0.9], by_rank, 0.01)
    with pytest.warns(VDeltaWarning, match="outside the band"):
        resampled = run(VDeltaScheduler.wrap(stock, target, steps=(3, 4)))
    gaps = (resampled[:, None] - run(stock)).abs().amax(2)
    assert gaps.amin(1).max() < 1e-5
    assert len(gaps.argmin(1).unique()) == 12


def test_deterministic_samplers_are_refused():
    with pytest.raises(ValueError, match="only yield copies"):
        VDeltaScheduler.wrap(UniPCMultistepScheduler(), TARGET)
    pipe = gaussian_pipeline(8, pipeline=DDIMPipeline)
    with constrain(pipe, TARGET):
        assert 14 <= is_bright(to_tensor(pipe(20, seeded(), 1.0, 10).images)).sum() <= 16
        with pytest.raises(ValueError, match="only yield copies"):
            pipe(20)


def test_a_latent_pipeline_and_its_prompts():
    pipe, _ = tiny.build("sd")
    pipe.scheduler = EulerAncestralDiscreteScheduler()

    def left_is_brighter(images):
        return (images[..., 8, 8] > images[..., 20, 20])[:, 0].long()

    with constrain(pipe, ClassTarget([0.25, 0.75], left_is_brighter, 0)):
        images = pipe(
            "a cat", num_images_per_prompt=12, num_inference_steps=8, generator=seeded()
        ).images
        assert left_is_brighter(to_tensor(images)).sum() == 9
        with pytest.raises(ValueError, match="differ in prompt_embeds"):
            pipe(["a cat", "a lighthouse"], num_images_per_prompt=2)


def test_different_class_labels_are_refused():
    pipe, _ = tiny.build("dit")
    pipe.scheduler = DDPMScheduler()
    with constrain(pipe, TARGET), pytest.raises(ValueError, match="differ in class_labels"):
        pipe([500, 500, 500, 501])


ANY = ClassTarget([1, 1], is_bright, 0.5)
PICTURES = torch.cat([picture(seed=seed) for seed in range(4)])


def sd_as(cls, **parts):
    components = tiny.build("sd")[0].components | {"scheduler": DDPMScheduler(steps_offset=1)}
    if cls is d.StableDiffusionAdapterPipeline:
        del components["image_encoder"]
    return quiet(cls(**components | parts, requires_safety_checker=False))


def controlnet():
    return d.ControlNetModel.from_unet(tiny.unet(), conditioning_embedding_out_channels=(4, 4))


def with_controlnet(x):
    return sd_as(d.StableDiffusionControlNetPipeline, controlnet=controlnet()), {"image": x}


def with_a_controlnet_for_each_image(x):
    pipe = sd_as(d.StableDiffusionControlNetPipeline, controlnet=[controlnet() for _ in x])
    return pipe, {
        "image": [*PICTURES[1:].split(1), x],
        "controlnet_conditioning_scale": [0.1, 0.2, 0.3, 0.4],
        "control_guidance_end": [0.5, 1.0, 1.0, 1.0],
    }


def with_adapter(x):
    adapter = d.T2IAdapter(channels=[8], num_res_blocks=1, downscale_factor=4)
    return sd_as(d.StableDiffusionAdapterPipeline, adapter=adapter), {"image": x}


def with_ip_adapter(x):
    return sd_as(d.StableDiffusionPipeline), {"ip_adapter_image_embeds": [x[:, :1, 0, :8]]}


def with_two_sources(x):
    return sd_as(d.StableDiffusionImg2ImgPipeline), {"image": x[:2], "strength": 1.0}


def with_sources_to_inpaint(x):
    mask = torch.ones(4, 1, 32, 32)
    return sd_as(d.StableDiffusionInpaintPipeline), {
        "image": x,
        "mask_image": mask,
        "strength": 0.9,
    }


def with_masks(x):
    mask = (x[:, :1] > 0.5).float()
    return sd_as(d.StableDiffusionInpaintPipeline), {"image": PICTURES[:1], "mask_image": mask}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "make",
    [
        with_controlnet,
        with_a_controlnet_for_each_image,
        with_adapter,
        with_ip_adapter,
        with_two_sources,
        with_sources_to_inpaint,
        with_masks,
    ],
)
def test_pictures_must_be_alike_for_all_images(make):
    def run(x, steps):
        pipe, arguments = make(x)
        with constrain(pipe, ANY):
            pipe(["a cat"] * 4, num_inference_steps=steps, guidance_scale=1, **arguments)

    run(PICTURES[:1].repeat(4, 1, 1, 1), 4)
    with pytest.raises(ValueError, match="The samples differ in"):
        run(PICTURES, 2 if make is with_sources_to_inpaint else 1)


class Tinted(d.DDPMPipeline):
    def __call__(self, colours, weights=None):
        self.scheduler.set_timesteps(len(colours))
        fading = torch.linspace(1, 0, len(colours))
        tints = {"rgb": torch.stack([torch.eye(3)["rgb".index(one)] for one in colours])}
        start = torch.randn(len(colours), 3, 8, 8)
        x = 1.5 * start
        for t, fade in zip(self.scheduler.timesteps, fading, strict=True):
            eps = self.unet(x, t).sample - fade * tints["rgb"][..., None, None]
            x = self.scheduler.step(eps, t, x).prev_sample
        return x


def test_inputs_are_found_whatever_they_are_called():
    pipe = gaussian_pipeline(8, pipeline=Tinted)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, ANY)
    pipe("rrrr", [1, 1, 1, 1])
    with pytest.raises(ValueError, match=r"differ in tints\.rgb"):
        pipe("rrgb")
    with pytest.raises(ValueError, match="differ in weights"):
        pipe("rrrr", [1, 1, 2, 1])


def test_a_small_batch_and_a_missing_class_are_reported():
    pipe = gaussian_pipeline(8)
    with constrain(pipe, TARGET), pytest.raises(ValueError, match="a batch of 4"):
        pipe(2)
    never = ClassTarget([1, 1], lambda images: np.zeros(len(images), int))
    with constrain(pipe, never), pytest.warns(VDeltaWarning, match="Class 1 has no sample among 4"):
        pipe(4, num_inference_steps=4)


def test_it_is_not_saved_without_its_classifier(tmp_path):
    with pytest.raises(ValueError, match="classifier is code"):
        VDeltaScheduler.wrap(DDPMScheduler(), TARGET).save_pretrained(tmp_path)
    assert not list(tmp_path.iterdir())
