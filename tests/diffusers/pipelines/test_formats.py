"""The contract that each family of pipelines meets. The pixel pass would hide a wrong reading of
the latents, so the reading itself is compared with what the stock pipeline returns."""

import diffusers as d
import numpy as np
import pytest
import torch

from benchmarks.pipelines import assemble
from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    measure,
)
from diffusers_vdelta._diffusers.formats import Clues
from diffusers_vdelta._diffusers.parts import CallInfo
from diffusers_vdelta._steering import call as steering
from tests.diffusers.pipelines import builds
from tests.diffusers.pipelines.builds import BUILDS, build, photo
from tests.support import may_be_forced, picture, quiet, seeded, to_tensor, worst_block

TARGET = BlockTarget.from_image(picture(32, 48), delta=0.004)
NAMES = [name for name, builder in BUILDS.items() if hasattr(d, builder.needs)]


def clips(pipe, arguments):
    """(B, F, C, H, W) in [0, 1]."""
    torch.manual_seed(1)
    result = pipe(**arguments, generator=seeded())
    output = result if "output" in arguments else result[0]
    if arguments["output_type"] == "pt":
        assert output.min() < 0
        return output[:, None] / 2 + 0.5
    return to_tensor(output.reshape(-1, *output.shape[-3:])).unflatten(0, (len(output), -1))


@pytest.mark.filterwarnings("ignore:.*(mostly forced|as a pinned frame)")
@pytest.mark.parametrize("name", NAMES)
def test_the_contract(name, calls):
    pipe, arguments = build(name)
    before = type(pipe), pipe.scheduler, dict(pipe.config)
    stock, draws = clips(pipe, arguments), torch.get_rng_state()
    with constrain(pipe, TARGET, mode="observe"):
        assert torch.equal(clips(pipe, arguments), stock)
    assert torch.equal(torch.get_rng_state(), draws)
    (call,) = calls  # right at the first try
    adapter, sample = call.run.adapter, call.run.final

    # What we see is what is returned: of a video, the last frame that each latent frame covers.
    torch.manual_seed(1)
    seen = adapter.images(sample).unflatten(0, (len(stock), -1))
    count = adapter.returned_frames or 1
    assert count == stock.shape[1] or name in ("wan_animate", "cogvideox")
    count = stock.shape[1] if name == "cogvideox" else count
    shown = stock[:, -count:][:, np.linspace(0, count - 1, seen.shape[1]).round()].clamp(0, 1)
    first = 1 if name == "wan_animate" else 0  # the segments overlap by a frame
    error = (seen - shown)[:, first:].abs().mean() / shown.std()
    assert error < (0.3 if name == "kandinsky5_from_image" else 1e-3)  # it evens out its frames

    # A change arrives where it is meant to, and nowhere in a pinned frame.
    z = adapter.layout.unpack(sample)
    change = torch.randn(z.shape, generator=seeded())
    arrived = adapter.layout.unpack(sample + adapter.layout.pack(change)) - z
    pinned = list(BUILDS[name].pinned)
    change.unflatten(0, (len(stock), -1))[:, pinned] = 0
    torch.testing.assert_close(arrived, change, atol=1e-3, rtol=0)

    with constrain(pipe, TARGET) as log:
        steered = clips(pipe, arguments)
    free = [i for i in range(stock.shape[1]) if i not in pinned]
    assert worst_block(steered[:, free].flatten(0, 1).clamp(0, 1), TARGET) <= 1
    assert len(calls) == 2
    assert not torch.equal(calls[1].run.final, sample)
    assert [row["step"] for row in log].count(log.rows[-1]["step"]) == stock.shape[:2].numel()
    assert (type(pipe), pipe.scheduler, dict(pipe.config)) == before


def needing(name):
    skip = pytest.mark.skipif(not hasattr(d, BUILDS[name].needs), reason="a newer diffusers")
    return pytest.param(name, marks=skip)


@pytest.mark.parametrize("name", list(map(needing, ["ltx_from_image", "wan22_5b_from_image"])))
@pytest.mark.filterwarnings("ignore:.*mostly forced")
def test_a_pinned_frame_is_left_as_it_is_decoded(name):
    pipe, arguments = build(name)
    outputs, stock = [], pipe.video_processor.postprocess_video

    def postprocess(*args, **kwargs):
        outputs.append(stock(*args, **kwargs))
        return outputs[-1].copy()

    pipe.video_processor.postprocess_video = postprocess
    far = BlockTarget.from_image(photo(seed=1), delta=0.002)
    with constrain(pipe, far), pytest.warns(VDeltaWarning, match="keeps image 0 to its input"):
        frames = pipe(**arguments).frames[0]
    changed = (frames != outputs[0][0]).any((1, 2, 3))
    assert changed.tolist() == [False] + [True] * (len(frames) - 1)
    with constrain(pipe, BlockTarget.from_image(frames[0], delta=0.01)):  # no false alarm
        pipe(**arguments)


@pytest.mark.parametrize("name", [needing("wan22_5b_from_image")])
def test_a_pinned_frame_is_found_afterwards_if_the_denoiser_cannot_be_watched(name, calls):
    pipe, arguments = build(name)
    pipe.transformer._compiled_call_impl = pipe.transformer._call_impl  # as after `.compile()`
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe"):
        pipe(**arguments)
    (call,) = calls
    assert (call.run.adapter.pinned, call.found.given.tolist()) == (None, [True, False, False])


@pytest.mark.skipif(not hasattr(d, "CosmosTextToWorldPipeline"), reason="a newer diffusers")
def test_a_pipeline_that_calls_step_twice_has_one_run():
    pipe, arguments = assemble(d.CosmosTextToWorldPipeline)
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe") as log:
        pipe(**arguments)
    assert [row["step"] for row in log] == [0, 0, 1, 1] + [2] * 9


@pytest.mark.skipif(not hasattr(d, "CosmosVideoToWorldPipeline"), reason="a newer diffusers")
@pytest.mark.filterwarnings("ignore::diffusers_vdelta.VDeltaWarning")  # of its given frame
@pytest.mark.parametrize("guidance_scale", [1, 7])
def test_a_start_that_cannot_be_moved_is_sampled_as_if_that_had_not_been_tried(guidance_scale):
    """Its denoiser gets a mix of the noise and the given frame, and it calls `step` twice."""
    pipe, arguments = assemble(d.CosmosVideoToWorldPipeline)
    arguments |= {"guidance_scale": guidance_scale}

    def first_estimate(**options):
        seen = []
        with constrain(
            pipe,
            BlockTarget.from_image(photo()),
            callback=lambda *_: seen.append(log.clean_estimate),
            **options,
        ) as log:
            pipe(**arguments, generator=torch.Generator().manual_seed(0))
        assert len(seen) == arguments["num_inference_steps"]
        return seen[0]

    assert torch.equal(first_estimate(), first_estimate(renoise=0))


@pytest.mark.parametrize("name", [needing("wan_animate")])
@pytest.mark.filterwarnings("ignore:.*mostly forced")
def test_keyframes_are_not_repeated_in_each_part_of_a_long_video(name):
    pipe, arguments = build(name)
    ends = [BlockTarget.from_image(photo(seed=seed)) for seed in (1, 2)]
    target = ClipTarget({0: ends[0], 8: ends[1]})
    with constrain(pipe, target), pytest.warns(VDeltaWarning, match="sampled in parts"):
        assert measure(pipe(**arguments).frames[0], target).in_band.all()


@pytest.mark.parametrize("name", ["skyreels_diffusion_forcing", "anyflow_far"])
@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
@may_be_forced
def test_each_chunk_of_a_video_is_steered_to_its_own_keyframes(name, monkeypatch):
    pipe, arguments = getattr(builds, name)()
    ends = [BlockTarget.from_image(photo(seed=seed)) for seed in (1, 2)]
    target, runs, stock = ClipTarget({0: ends[0], -1: ends[1]}), [], steering.Run
    monkeypatch.setattr(steering, "Run", lambda *args: runs.append(stock(*args)) or runs[-1])
    with constrain(quiet(pipe), target):
        frames = pipe(**arguments, num_inference_steps=2).frames[0]
    assert measure(frames, target).in_band.all()
    steered = [t for run in runs for t in run.options.target.each_frame(run.adapter.layout.frames)]
    assert steered == target.each_frame(len(frames))[::4]


@pytest.mark.parametrize("name", list(map(needing, ["flux2_edit", "ltx2", "modular_flux2"])))
def test_wrap_alone_reads_the_pipeline_from_the_stack(name):
    pipe, arguments = build(name)
    target = BlockTarget.from_image(photo())
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, "observe", pipe.vae)
    result = pipe(**{**arguments, "output_type": "np"})
    last = (result if "output" in arguments else result[0]).reshape(-1, *np.shape(result[0])[-3:])
    expected = measure(last[-1], target).V.item()
    assert pipe.scheduler.log.rows[-1]["V_after"] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("given", "extra"), [(slice(0, 24), (24, 0)), (slice(72, 96), (0, 24))])
def test_the_tokens_of_a_keyframe_may_come_before_a_videos_or_after_them(given, extra):
    timestep = torch.full((1, 96), 900.0)
    timestep[:, given] = 0
    caller = CallInfo(denoised={"num_frames": 3, "height": 4, "width": 6, "timestep": timestep})
    axes = Clues(torch.zeros(1, 96, 8), caller, None).latent_format(8, None).axes
    assert (axes.dims, axes.extra) == ((1, 3, 8, 4, 6), extra)
