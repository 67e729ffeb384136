import pickle

import diffusers
import pytest
from diffusers.callbacks import MultiPipelineCallbacks

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaCallback,
    VDeltaScheduler,
    constrain,
    measure,
)
from tests import tiny
from tests.support import gaussian_pipeline, may_be_forced, picture, seeded

TARGET = BlockTarget.from_image(picture(), delta=0.002)
ATTACH = {
    "on_step_end": lambda callback: {"callback_on_step_end": callback},
    "multi": lambda callback: {"callback_on_step_end": MultiPipelineCallbacks([callback])},
    "older": lambda callback: {"callback": callback, "callback_steps": 1},
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("way", ATTACH)
@may_be_forced
def test_a_callback_without_a_target_takes_the_wrappers_rows(way):
    (pipe, arguments), callback = tiny.build("sd"), VDeltaCallback()
    with constrain(pipe, TARGET) as log:
        pipe(**arguments, **ATTACH[way](callback))
    assert len(log) == 12
    assert callback.log.rows == log.rows
    with pytest.raises(ValueError, match="not wrapped"):
        pipe(**arguments, **ATTACH[way](callback))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("name", "way"), [*(("sd", way) for way in ATTACH), ("sd_img2img", "older"), ("flux", "multi")]
)
def test_a_callback_with_a_target_needs_no_wrapper(name, way):
    (pipe, arguments), callback = tiny.build(name), VDeltaCallback(TARGET)
    lengths = []
    for _ in range(2):
        images = pipe(**arguments, **ATTACH[way](callback), output_type="np").images
        lengths.append(len(callback.log))
    assert lengths[0] == lengths[1] >= 6
    last = [row["E_block_after"] for row in callback.log.rows[-2:]]
    assert last == pytest.approx(measure(images, TARGET).E_block.tolist(), abs=1e-5)


def test_a_callback_with_its_own_target_on_a_pipeline_without_a_hook():
    other = BlockTarget.from_image(picture(seed=3), (2, 2))
    pipe, callback = gaussian_pipeline(), VDeltaCallback(other)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET, callback=callback)
    images = pipe(1, seeded(), 5, "np").images
    assert callback.log.rows[-1]["E_block_after"] == pytest.approx(
        measure(images, other).E_block.item()
    )


OTHER = BlockTarget.from_image(picture(seed=3), delta=0.002)
KINDS = {
    "list": ("flux", [TARGET, HistogramTarget.from_image(picture()) & OTHER]),
    "keyframes": ("wan", ClipTarget({0: TARGET, 1: OTHER})),
    "latents": ("sd_inpaint", BlockTarget.from_latents(picture(16, channels=4))),
    "classes": ("lcm", ClassTarget([1, 3], lambda x: (x[:, 0, 0, 0] > 0.5).long())),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_callback_and_the_wrapper_agree_on_the_result(kind):
    name, target = KINDS[kind]
    if name == "wan" and not hasattr(diffusers, "WanPipeline"):
        pytest.skip("this release of diffusers has no Wan")
    (pipe, arguments), callback = tiny.build(name), VDeltaCallback(target)
    pipe.scheduler = VDeltaScheduler.wrap(
        pipe.scheduler, target, "observe", None if kind == "latents" else pipe.vae, callback
    )
    pipe(**arguments | {"num_inference_steps": 2}, output_type="latent")
    ours, theirs = callback.log.rows, pipe.scheduler.log.rows
    assert len(ours) == len(theirs)
    for row, expected in [*zip(ours, theirs, strict=True)][len(ours) // 2 :]:
        assert row == pytest.approx(expected, abs=1e-6, nan_ok=True)


@pytest.mark.filterwarnings("ignore:The run ends with")
def test_they_agree_at_every_step_of_the_papers_rule():
    pipe, callback = gaussian_pipeline(8), VDeltaCallback(TARGET)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET, "sample", callback=callback)
    pipe(2, seeded(), 3)
    for row, expected in zip(callback.log, pipe.scheduler.log, strict=True):
        for name in ("V_after", "E_block_after"):
            assert row[name] == pytest.approx(expected[name], abs=1e-5)


@pytest.mark.parametrize("mode", ["signal", "observe"])
@may_be_forced
def test_under_constrain_both_end_with_the_returned_images(mode):
    (pipe, arguments), callback = tiny.build("sd"), VDeltaCallback(TARGET)
    with constrain(pipe, TARGET, mode=mode) as log:
        pipe(**arguments | {"num_inference_steps": 2}, callback_on_step_end=callback)
    assert (
        callback.log.rows[-2:]
        == pickle.loads(pickle.dumps(callback.log)).rows[-2:]
        == log.rows[-2:]
    )
    assert all(row["V_before"] == row["V_after"] for row in callback.log.rows[:-2])


def test_a_callback_keeps_its_log_when_steps_are_taken_twice():
    callback = VDeltaCallback(TARGET)
    for step, timestep in [(0, 9), (0, 9), (1, 5), (1, 5), (1, 4), (2, 0)]:
        callback(step, timestep, picture())
    assert [(row["step"], row["timestep"]) for row in callback.log] == [
        (0, 9),
        (1, 5),
        (1, 4),
        (2, 0),
    ]


def steps_of(callback):
    return [(row["step"], row["timestep"], row["E_block_after"]) for row in callback.log]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("way", ATTACH)
@pytest.mark.parametrize("name", ["sd", "sd_img2img"])
def test_a_callback_forgets_a_run_that_failed_after_its_first_step(name, way):
    """The older hook starts at step 1 with PNDM, which also repeats a timestep, as Heun does."""
    (pipe, arguments), used, fresh = tiny.build(name), *map(VDeltaCallback, [TARGET] * 2)

    def fail(*given):
        used(*given)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pipe(**arguments | {"num_inference_steps": 9}, callback_on_step_end=fail)
    for callback in (used, fresh):
        pipe(**arguments, **ATTACH[way](callback), generator=seeded(), output_type="latent")
    assert steps_of(used) == steps_of(fresh)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_callback_forgets_a_run_of_one_step_in_a_loop_of_ones_own(is_wrapped):
    pipe, callback = gaussian_pipeline(8), VDeltaCallback(TARGET)
    scheduler = pipe.scheduler
    if is_wrapped:
        scheduler = VDeltaScheduler.wrap(scheduler, TARGET, "observe", callback=callback)
    for timesteps in ([900], [600, 300]):
        x = picture(8)
        scheduler.set_timesteps(timesteps=timesteps)
        for i, t in enumerate(scheduler.timesteps):
            x = scheduler.step(pipe.unet(x, t).sample, t, x).prev_sample
            if not is_wrapped:
                callback(i, t, x)
    assert [row[:2] for row in steps_of(callback)] == [(0, 600), (1, 300)]
