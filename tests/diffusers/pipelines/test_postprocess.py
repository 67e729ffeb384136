"""Pictures of which the model draws only a part: inpainting, pinned frames and cut-down sizes."""

import copy

import diffusers as d
import numpy as np
import pytest
import torch
from diffusers.image_processor import PixArtImageProcessor
from torch.nn.functional import avg_pool3d

from benchmarks.pipelines import assemble
from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    measure,
)
from diffusers_vdelta._diffusers.adapter import Postprocess
from diffusers_vdelta._steering import call
from tests import tiny
from tests.diffusers.pipelines import builds
from tests.diffusers.pipelines.builds import BUILDS, build, ddim, embeds, mask, photo
from tests.diffusers.pipelines.painter import HALVER
from tests.support import may_be_forced, picture, quiet, seeded, to_tensor, worst_block

SOURCE, BOX = photo(96, 128), (34, 22, 94, 74)
MASK = mask(96, 128, BOX)
INSIDE = np.array(MASK) > 0
SIZES = {None: {"height": 96, "width": 128}, 4: {"height": 48, "width": 64}}


class Copyist(d.ModelMixin, d.ConfigMixin):
    """The exact denoiser of a model that always draws the latents `wanted`."""

    @d.configuration_utils.register_to_config
    def __init__(self, in_channels=4, sample_size=64, time_cond_proj_dim=None):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x, t, **_):
        alpha = ddim().alphas_cumprod[t]
        return ((x - alpha**0.5 * self.wanted) / (1 - alpha) ** 0.5,)


def inpainter(padding):
    """It redraws the source. Returns the pipeline, and a function that calls it."""
    pipe = d.StableDiffusionInpaintPipeline(
        HALVER, None, None, Copyist(), ddim(), **tiny.NO_CHECKER
    )
    size, seen = SIZES[padding], SOURCE
    if padding:
        box = pipe.mask_processor.get_crop_region(MASK, size["width"], size["height"], pad=padding)
        seen = SOURCE.crop(box).resize((size["width"], size["height"]))
    pipe.unet.wanted = 0.5 * HALVER.encode(pipe.image_processor.preprocess(seen)).latents
    arguments = embeds(8, image=SOURCE, mask_image=MASK, padding_mask_crop=padding, **size)
    return quiet(pipe), lambda: pipe(**arguments, num_inference_steps=4, generator=seeded()).images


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
    target, runs, stock = ClipTarget({0: ends[0], -1: ends[1]}), [], call.Run
    monkeypatch.setattr(call, "Run", lambda *args: runs.append(stock(*args)) or runs[-1])
    with constrain(quiet(pipe), target):
        frames = pipe(**arguments, num_inference_steps=2).frames[0]
    assert measure(frames, target).in_band.all()
    steered = [t for run in runs for t in run.options.target.each_frame(run.adapter.layout.frames)]
    assert steered == target.each_frame(len(frames))[::4]


@pytest.mark.skipif(not hasattr(d, "VisualClozePipeline"), reason="a newer diffusers")
def test_of_a_grid_of_examples_the_returned_cell_is_steered(calls):
    pipe, arguments = builds.visualcloze()
    arguments |= {"num_inference_steps": 2, "output_type": "pt", "generator": seeded()}
    with constrain(quiet(pipe), BlockTarget.from_image(photo()), mode="observe"):
        images = pipe(**arguments).images
    torch.testing.assert_close(
        calls[0].run.adapter.images(calls[0].run.final), images, atol=1e-4, rtol=0
    )


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
def test_allegro_is_steered_by_the_frames_that_it_returns(calls):
    """Its VAE gives four frames for every latent one, the first too, and the rest is cut off."""
    pipe, arguments = assemble(d.AllegroPipeline)
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe"):
        frames = to_tensor(pipe(**arguments | {"num_frames": 22}).frames[0]).float()
    adapter, sample = calls[0].run.adapter, calls[0].run.final
    assert adapter.returned_frames == 22
    torch.testing.assert_close(adapter.images(sample), frames[[0, 4, 8, 13, 17, 21]])
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe"):
        frames = to_tensor(pipe(**arguments | {"num_frames": 19}).frames[0]).float()
    torch.testing.assert_close(calls[1].run.adapter.images(calls[1].run.final)[:5], frames[:17:4])
    uneven = adapter.codec.decode(torch.ones(1, 4, 9, 8))  # more than a tile, and less than two
    assert (uneven.shape[2:], bool(uneven[..., -4:, :].std() > 0)) == ((72, 64), True)


class Averager(torch.nn.Conv3d):
    """An encoder for Allegro's VAE: the mean colours, their grey, and no variance."""

    def forward(self, x):
        z = avg_pool3d(torch.cat([x, x.mean(1, keepdim=True)], 1), (4, 8, 8))
        return torch.cat([z, torch.full_like(z, -30)], 1)


class Enlarger(torch.nn.Upsample):
    def forward(self, z):
        return super().forward(z[:, :3])


@pytest.fixture
def before_the_pass(monkeypatch):
    """For each call, the worst block of each frame that the pixel pass was given, in δ."""
    seen, stock = [], call.pixel_pass

    def pixel_pass(clips, target, *more):
        seen.append([worst_block(frame[None], target) for frame in clips[0]])
        return stock(clips, target, *more)

    monkeypatch.setattr(call, "pixel_pass", pixel_pass)
    return seen


SLANT = BlockTarget.from_masses([[1.3, 1], [1, 0.8]], delta=0.01)


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
@pytest.mark.parametrize("frames", [22, 19])  # of 19, none is the last latent's
def test_allegros_frames_are_near_the_band_before_the_pixel_pass(frames, before_the_pass):
    """With the stock tiling, around an encoder and a decoder that undo each other."""
    pipe, arguments = assemble(d.AllegroPipeline)
    pipe.vae = vae = copy.deepcopy(pipe.vae)
    vae.encoder, vae.decoder = Averager(1, 1, 1), Enlarger(scale_factor=(4, 8, 8))
    vae.quant_conv = vae.post_quant_conv = torch.nn.Identity()
    vae.register_to_config(scaling_factor=30.0)
    arguments["num_frames"] = frames
    assert worst_block(pipe(**arguments, generator=seeded()).frames[0], SLANT) > 5
    with constrain(pipe, SLANT):
        pipe(**arguments, generator=seeded())
    assert max(before_the_pass[0]) < 1.1


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
def test_frames_that_steering_left_far_from_the_band_are_reported(before_the_pass):
    """A VAE with random weights does not decode the change that it encoded."""
    pipe, arguments = assemble(d.AllegroPipeline)
    named = pytest.warns(VDeltaWarning, match="7 and 16 more.*steering left it far outside")
    with named as seen, constrain(pipe, SLANT):
        frames = pipe(**arguments, generator=seeded()).frames[0]
    assert len(seen) == 1
    assert worst_block(frames, SLANT) <= 1 < min(before_the_pass[0]) / 2


def test_a_picture_that_is_cut_down_is_steered_as_it_is_returned():
    x = picture(16, 24)
    crop, cut = Postprocess(aspect=3.0), PixArtImageProcessor.resize_and_crop_tensor(x, 24, 8)
    assert torch.equal(crop.place(x)[0], cut)
    assert torch.allclose(crop.place(x + crop.lift(cut**2, x))[0], cut + cut**2)


@pytest.mark.parametrize("name", list(map(needing, ["flux2_edit", "ltx2", "modular_flux2"])))
def test_wrap_alone_reads_the_pipeline_from_the_stack(name):
    pipe, arguments = build(name)
    target = BlockTarget.from_image(photo())
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, "observe", pipe.vae)
    result = pipe(**{**arguments, "output_type": "np"})
    last = (result if "output" in arguments else result[0]).reshape(-1, *np.shape(result[0])[-3:])
    expected = measure(last[-1], target).V.item()
    assert pipe.scheduler.log.rows[-1]["V_after"] == pytest.approx(expected, rel=0.05)
