"""The public interface on CUDA and MPS, in each precision. `--device` runs it on a real one."""

import warnings

import diffusers as d
import numpy as np
import pytest
import torch

import diffusers_vdelta as v
from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, VDeltaScheduler, measure
from tests.devices import models
from tests.devices.models import SIZE
from tests.support import may_be_forced, picture
from tests.targets.feature import models as segmenters

DRAWN = 0.5 * picture(*SIZE, seed=3) + 0.25  # by the models
WANTED = 0.8 * DRAWN + 0.2 * picture(*SIZE, seed=4)
BLOCKS = BlockTarget.from_image(WANTED, delta=0.002)
TONES = HistogramTarget.from_image(WANTED, bins=8, delta=0.04)
OTHER = BlockTarget.from_image(DRAWN * picture(*SIZE, seed=5) ** 0.3, delta=0.002)

TARGETS = {
    "blocks": BLOCKS,
    "uneven blocks": BlockTarget.from_image(WANTED, (3, 3), 0.003),
    "each channel": BlockTarget.from_image(WANTED, (2, 2), 0.004, "each", "free"),
    "regions": BlockTarget.from_image(WANTED, np.tri(8, dtype=int), 0.004),
    "a list": [BLOCKS, OTHER],
    "histogram": TONES,
    "both": TONES & BLOCKS,
}
CLIPS = {
    "window of tones": ClipTarget(TONES, window=2),
    "clip": ClipTarget({0: BLOCKS, 2: OTHER}),
    "window": ClipTarget(BLOCKS, window=2),
}
OPTIONS = {
    "renoise=0": {"renoise": 0},
    "renoise=1": {"renoise": 1},
    "steps": {"steps": (1, None)},
    "vae_calls": {"vae_calls": 3},
    "guide": {"guide": True},
    "tries": {"tries": 2},
}


@pytest.fixture
def on(device, dtype, sim):
    """Where and in what a test computes. Nothing in it may add floats in a random order."""
    yield device, getattr(torch, dtype)
    assert sim is None or [place for kind, place in sim.events if kind == "atomic sum"] == []


def in_band(images, target):
    """By the host's verdict, on the values that the device holds."""
    return bool(measure(images.cpu().double(), target).in_band.all())


def run(kind, on, target, **options):
    pipe, call = models.build(kind, *on)
    with v.constrain(pipe, target, **options) as log:
        images = call()
    assert images.device.type == on[0]
    assert all(np.isfinite(row["max_deviation_after"]) for row in log.rows)
    return images, log


@pytest.mark.parametrize("name", TARGETS | CLIPS)
def test_measure_and_enforce(name, on):
    target, x = (TARGETS | CLIPS)[name], DRAWN.expand(2, -1, -1, -1)
    x = (x if name in TARGETS else DRAWN.expand(3, -1, -1, -1)).to(*on)
    found, expected = measure(x, target), measure(x.cpu().double(), target)
    assert not found.in_band.any()
    torch.testing.assert_close(
        found.max_deviation.cpu().double(), expected.max_deviation.double(), atol=1e-5, rtol=0
    )
    y = v.enforce(x, target, exact=True)
    assert (y.device, y.dtype, in_band(y, target)) == (x.device, x.dtype, True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", v.VDeltaWarning)  # of stopping short
        y, expected = v.enforce(x, target), v.enforce(x.cpu(), target)
    assert (y.device, y.dtype) == (x.device, x.dtype)
    assert (y.cpu().float() - expected.float()).abs().mean() < 1 / 255


@pytest.mark.parametrize("name", ["both", "a list"])
def test_shares(name, on):
    x = DRAWN.expand(2, -1, -1, -1).to(*on)
    found, expected = v.shares(x, TARGETS[name]), v.shares(x.cpu().double(), TARGETS[name])
    assert found.device == x.device
    torch.testing.assert_close(found.cpu().double(), expected.double(), atol=1e-5, rtol=0)


@may_be_forced
def test_an_image_without_a_target(on):
    pipe, call = models.build(models.pixels, *on)
    plain = call()
    with v.constrain(pipe, [BLOCKS, None]) as log:
        images = call()
    assert in_band(images[:1], BLOCKS)
    assert torch.equal(images[1], plain[1])
    assert "steps=" in repr(log)


@pytest.mark.parametrize("name", TARGETS)
@may_be_forced
def test_a_pixel_model(name, on):
    assert in_band(run(models.pixels, on, TARGETS[name])[0], TARGETS[name])


@pytest.mark.parametrize("name", ["uneven blocks", "both"])
def test_a_latent_model(name, on):
    assert in_band(run(models.latents, on, TARGETS[name])[0], TARGETS[name])


@pytest.mark.parametrize("name", ["clip", "window"])
def test_a_video(name, on):
    assert in_band(run(models.video, on, CLIPS[name])[0], CLIPS[name])


def test_inpainting(on):
    target = BlockTarget.from_image(WANTED, (2, 2), 0.004, exposure="free")
    assert in_band(run(models.inpainting, on, target)[0], target)


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option(name, on):
    images, log = run(models.latents, on, BLOCKS, **OPTIONS[name])
    assert (in_band(images, BLOCKS), len(log.rows)) == (True, 6)


@pytest.mark.parametrize("mode", ["sample", "observe"])
def test_a_mode(mode, on):
    assert in_band(run(models.pixels, on, BLOCKS, mode=mode)[0], BLOCKS) == (mode == "sample")


@pytest.mark.parametrize("name", ["FlowMatchEulerDiscrete", "DPMSolverMultistep", "EulerDiscrete"])
def test_a_loop_of_ones_own_on_packed_latents(name, on):
    reference = (4 * picture(8, 12, channels=4) - 2).to(*on)
    target = BlockTarget.from_latents(reference, (2, 2), 0.004)
    scheduler = VDeltaScheduler.wrap(getattr(d, f"{name}Scheduler")(), target, latent_size=(8, 12))
    scheduler.set_timesteps(3, on[0])
    x = torch.randn(1, 24, 16, generator=torch.Generator().manual_seed(0)).to(*on)
    for t in scheduler.timesteps:
        x = scheduler.step(scheduler.scale_model_input(x, t) if "Flow" not in name else x, t, x)[0]
    assert in_band(d.FluxPipeline._unpack_latents(x, 8, 12, 1), target)


def test_the_callback_and_the_log(on, tmp_path):
    _, call = models.build(models.latents, *on)
    callback = v.VDeltaCallback(BLOCKS)
    images = call(callback_on_step_end=callback)
    worst = measure(images, BLOCKS).max_deviation[-1].item()
    assert callback.log.rows[-1]["max_deviation_after"] == pytest.approx(worst, abs=5e-4)
    callback.log.to_csv(tmp_path / "log.csv")


def test_targets_from_tensors(on):
    x = WANTED.to(*on)
    for make in (
        lambda x: BlockTarget.from_image(x, (3, 3)),
        lambda x: BlockTarget.from_images(x.expand(2, -1, -1, -1), channels="each"),
        lambda x: BlockTarget.from_masses(x[0, 0, :2, :2]),
        lambda x: HistogramTarget.from_image(x),
    ):
        torch.testing.assert_close(make(x).w_ref, make(x.cpu()).w_ref, atol=1e-5, rtol=0)


def test_the_projection(on):
    x, target = DRAWN.to(*on), TARGETS["uneven blocks"]
    tolerance = {"atol": 8 * torch.finfo(x.dtype).eps, "rtol": 0, "check_dtype": False}
    expected = v.project(x.cpu().double(), target)
    torch.testing.assert_close(v.project(x, target).cpu(), expected, **tolerance)
    w = torch.tensor([[0.75, 0.25], [0.5, 0.5]]).to(*on)
    expected = torch.tensor([0.6, 0.4])
    torch.testing.assert_close(v.optimal_masses(w[0], w[1], 0.1).cpu(), expected, **tolerance)


def test_class_proportions(on):
    labels = torch.tensor([0, 0, 0, 1], device=on[0])
    assert v.class_weights(labels, [0.5, 0.5], 0).tolist() == pytest.approx([2 / 3] * 3 + [2])
    assert labels[v.resample(labels, [0.5, 0.5], 0)].sum() == 2

    def classify(images):
        return (images[:, 0, 0, 0] > images[:, 0, 0, 0].float().median()).long()

    pipe, call = models.build(models.pixels, *on)
    with v.constrain(pipe, v.ClassTarget([0.5, 0.5], classify, 0.3)):
        assert 2 <= classify(call(batch_size=8)).sum() <= 6


def test_guide_at_one_step(on):
    pipe, call = models.build(models.latents, *on)
    with v.constrain(pipe, BLOCKS, guide=True):
        assert in_band(call(num_inference_steps=1), BLOCKS)


def colours(x):
    sums = x.mean((2, 3))
    return sums / sums.sum(1, keepdim=True)


class Colours(v.Target):
    def statistics(self, x):
        return colours(x)


def segmenter(device):
    model, processor = segmenters.build()
    return v.Segmenter(model.to(device), processor=processor)


KINDS = {
    "a subclass": lambda device: Colours(colours(WANTED.to(device))[0], 1e-3),
    "a function": lambda device: v.FeatureTarget.from_image(WANTED.to(device), colours, 1e-3),
    "learned segments": lambda device: v.FeatureTarget(
        v.LearnedSegments.fit(WANTED.to(device), 2, segmenters.dino().to(device)), {0: 0.9}
    ),
    "a segmenter": lambda device: v.FeatureTarget(segmenter(device), {"sky": 0.9}),
}


@pytest.mark.filterwarnings("ignore:.*outside the band")
@pytest.mark.parametrize("name", KINDS)
def test_a_kind_that_is_steered_by_its_gradient(name, device, dtype, sim):
    """The sums of a backward pass are torch's, and may be atomic."""
    on, target = (device, getattr(torch, dtype)), KINDS[name](device)
    (stock, _), (images, log) = (
        run(models.pixels, on, target, mode=m) for m in ("observe", "signal")
    )
    assert not torch.equal(images, stock)
    found = measure(images, target).max_deviation[-1].item()
    assert log.rows[-1]["max_deviation_after"] == pytest.approx(found, abs=2e-3)


def test_autocast_changes_no_verdict(on):
    x = DRAWN.to(*on)
    expected = [measure(x, target).max_deviation for target in (TARGETS["regions"], TONES)]
    with torch.autocast(on[0], torch.float16):
        found = [measure(x, target).max_deviation for target in (TARGETS["regions"], TONES)]
    assert all(map(torch.equal, found, expected))
