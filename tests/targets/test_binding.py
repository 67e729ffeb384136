"""One cause gives one warning for a call, which names the images."""

import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    enforce,
    project,
)
from tests.support import gaussian_pipeline, photo, picture, seeded
from tests.targets.test_target import WARM, Hues

X = torch.cat([picture(16, seed=seed) for seed in range(3)])


def constrained(target):
    with constrain(pipe := gaussian_pipeline(16), target):
        pipe(3, seeded(), 2)


def wrapped(target):
    pipe = gaussian_pipeline(16)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target)
    pipe(3, seeded(), 2)


CALLS = {
    "constrain": constrained,
    "wrap": wrapped,
    "batch": lambda target: enforce(X, target),
    "sizes": lambda target: enforce([picture(16 + 4 * i, seed=i) for i in range(3)], target),
}


def only(words, call, *arguments, **options):
    with pytest.warns(VDeltaWarning) as told:
        call(*arguments, **options)
    (said,) = [str(one.message) for one in told if words in str(one.message)]
    return said


@pytest.mark.parametrize("call", CALLS)
def test_a_miss(call):
    assert "images 0, 1, 2 " in only("Hues", CALLS[call], Hues(WARM, 0))
    targets = [Hues(WARM, 0), Hues(WARM, 0.9), Hues(WARM[::-1], 0)]
    assert "images 0, 2 " in only("Hues", CALLS[call], targets)


@pytest.mark.parametrize("call", CALLS)
def test_references_that_are_stretched_in_different_ways(call):
    targets = [BlockTarget.from_image(picture(*size)) for size in [(16, 48), (16, 16), (64, 16)]]
    assert "images 0, 1, 2." in only("stretched", CALLS[call], targets[0])
    said = only("stretched", CALLS[call], targets)
    assert "3.0 times" in said and "images 0, 2." in said and said.endswith("those of image 0.")


def test_a_projection_that_fails():
    targets = [type("Fixed", (Hues,), {"has_gradient": False})(WARM, d) for d in (0, 0.9, 0)]
    assert "images 0, 2." in only("no exact projection", project, X, targets)


def test_nan_that_starts_at_different_steps():
    pipe = gaussian_pipeline(8)
    scheduler = VDeltaScheduler.wrap(pipe.scheduler, BlockTarget.from_image(X[:1]))

    def run():
        x = torch.randn(3, 3, 8, 8, generator=seeded())
        scheduler.set_timesteps(2)
        for i, t in enumerate(scheduler.timesteps):
            output = pipe.unet(x, t).sample
            output[i] = torch.nan
            x = scheduler.step(output, t, x).prev_sample

    assert "images 0, 1;" in only("gave NaN", run)


def test_files(tmp_path):
    sources, outs = ([tmp_path / f"{i}{end}" for i in range(2)] for end in (".png", ".jpg"))
    for path in sources:
        image = Image.fromarray(photo() // 3)
        image.putalpha(200)
        image.save(path)
    target = BlockTarget.from_masses([[1, 1]], 0.05, brightness=0.8)
    assert "(images 0, 1)" in only("mostly forced", enforce, sources, target, out=outs)
    said = only("does not keep", enforce, sources, target, out=outs)
    assert all(str(path) in said for path in outs)


def test_a_call_that_fails_still_warns():
    def fail(step, timestep, sample):
        if step:
            raise KeyboardInterrupt

    with (
        pytest.warns(VDeltaWarning, match="Hues"),
        pytest.raises(KeyboardInterrupt),
        constrain(pipe := gaussian_pipeline(8), Hues(WARM, 0), callback=fail),
    ):
        pipe(1, seeded(), 2)
