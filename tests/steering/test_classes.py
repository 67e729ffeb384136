"""`ClassTarget` in the wrapper."""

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
from tests.support import gaussian_pipeline, seeded, to_tensor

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
        pipe([1, 1, 1, 2])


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
