import copy
import json
import pickle

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from matplotlib.figure import Figure
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    Target,
    VDeltaScheduler,
    VDeltaWarning,
    enforce,
    measure,
    optimal_masses,
    project,
)
from diffusers_vdelta._targets.binding import bind
from tests.support import (
    FIXTURES,
    drifted,
    gaussian_pipeline,
    may_be_forced,
    photo,
    seeded,
    to_tensor,
    worst_block,
)


def histograms(image, bins=16):
    """Of red, green, blue and chroma, counted apart from the package."""
    pixels = np.asarray(image).reshape(-1, 3).astype(int)
    rows = [*pixels.T, pixels.max(1) - pixels.min(1)]
    return np.stack([np.histogram(row, bins, (0, 256))[0] for row in rows]) / len(pixels)


def worst_bin(image, reference, bins=16):
    return np.abs(histograms(image, bins) - histograms(reference, bins)).max()


def as_batch(image):
    return to_tensor(image[None] / 255).float()


def test_metrics_are_those_of_the_counted_shares():
    reference, image = photo(), photo(seed=1)
    target = HistogramTarget.from_image(reference, bins=7, delta=0.02)
    w, w_ref = histograms(image, 7), histograms(reference, 7)
    np.testing.assert_allclose(target.w_ref, w_ref, atol=1e-12)
    kl = torch.xlogy(torch.tensor(w), torch.tensor(w / optimal_masses(w, w_ref, 0.02)))
    metrics = measure(image, target)
    assert metrics.V_delta.item() == pytest.approx(kl.nansum(1).mean().item(), rel=1e-3)
    assert metrics.E_block.item() == pytest.approx(np.abs(w - w_ref).sum(1).mean(), rel=1e-5)
    assert metrics.max_deviation.item() == pytest.approx(worst_bin(image, reference, 7), rel=1e-5)
    ramp, flat = np.arange(256, dtype=np.uint8).reshape(16, 16), np.zeros((16, 16), np.uint8)
    v = measure([ramp, flat], HistogramTarget.from_image(ramp)).V
    assert v.tolist() == pytest.approx([0, np.log(16)], abs=1e-5)


@pytest.mark.parametrize(
    "change",
    [{}, {"contrast": 1, "cast": 1, "saturation": 1.3}, {"saturation": 1, "cast": 1}],
    ids=["all", "saturation", "contrast"],
)
def test_drift_is_undone_wherever_the_content_has_gone(change):
    reference = photo(160)  # more pixels than the map is fitted on
    truth, target = np.roll(reference, 50, 1)[::-1], HistogramTarget.from_image(reference)
    result = enforce(Image.fromarray(drifted(truth, **change)), target)
    assert worst_bin(result, reference) <= 0.01
    assert np.abs(np.asarray(result) - truth.astype(float)).mean() < 0.7
    assert np.array_equal(enforce(result, target), result)
    assert np.array_equal(enforce(truth, target), truth)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("bins", [5, 16])
def test_another_picture_is_in_the_band_once_saved(dtype, bins):
    target = HistogramTarget.from_image(photo(), bins)
    y = enforce(as_batch(photo(seed=bins)).to(dtype), target, exact=True)
    saved = (y[0].float() * 255).round().permute(1, 2, 0).numpy()
    assert y.dtype == dtype
    assert worst_bin(saved, photo(), bins) <= target.delta + 1e-6


def test_the_finest_bins_can_be_held():
    target = HistogramTarget.from_image(photo(64), bins=256)
    assert worst_bin(enforce(drifted(photo(64)), target), photo(64), 256) <= target.delta


def test_project_goes_to_the_edge_of_the_band():
    x, target = as_batch(drifted(photo())), HistogramTarget.from_image(photo(), delta=0.02)
    assert 0.015 < measure(project(x, target), target).max_deviation <= 0.02


def test_the_map_keeps_order_and_flat_areas_and_makes_no_bands():
    reference = photo(96).copy()
    reference[:4] = np.linspace(60, 200, 96).round()[:, None]
    reference[4:16] = (90, 120, 140)
    result = enforce(drifted(reference, contrast=0.8), HistogramTarget.from_image(reference))
    steps = np.diff(result[0].astype(int), axis=0)
    assert steps.min() >= 0
    assert steps.max() <= 4  # 1 or 2 in the reference
    assert len(np.unique(result[4:16].reshape(-1, 3), axis=0)) == 1


def test_crushed_shadows_are_shared_out_again():
    shade = np.abs(np.sin(np.arange(64) / 3))[:, None]
    reference = (photo(64) * shade).astype(np.uint8)
    crushed = ((reference - 24.0) * 1.1).clip(0).astype(np.uint8)
    assert (crushed[..., 0] == 0).mean() > histograms(reference)[0, 0] + 0.02
    result = enforce(crushed, HistogramTarget.from_image(reference), exact=True)
    assert worst_bin(result, reference) <= 0.01


@pytest.mark.parametrize("grain", [0, 1])
@pytest.mark.parametrize("exact", [False, True])
@may_be_forced
def test_a_flat_image_gets_a_warning_and_no_speckle(grain, exact):
    flat = (90 + grain * np.random.default_rng(0).integers(0, 2, (48, 48, 3))).astype(np.uint8)
    with pytest.warns(VDeltaWarning, match="image 1 .*tie"):
        results = enforce([photo(), flat], HistogramTarget.from_image(photo()), exact=exact)
    assert results[1].std((0, 1)).max() <= 6 * grain


@pytest.mark.parametrize("seed", [1, 2])
@may_be_forced
def test_a_small_picture_with_ties_ends_in_the_band(seed):
    image, reference = photo(24, seed) // 32 * 32, drifted(photo(32, seed + 4), 1.5, 2)
    image[:5] = 255
    target = HistogramTarget.from_image(reference)
    result = enforce(image, target, exact=True)
    assert worst_bin(result, reference) <= 0.01


def test_grey_images_and_references():
    grey = photo().mean(-1).round().astype(np.uint8)
    result = enforce(photo(seed=1)[..., 0], HistogramTarget.from_image(photo()), exact=True)
    assert worst_bin(np.dstack([result] * 3), np.dstack([grey] * 3)) <= 0.01
    result = enforce(photo(seed=1), HistogramTarget.from_image(grey), exact=True)
    assert worst_bin(result, np.dstack([grey] * 3)) <= 0.01


def test_an_ignored_region_keeps_its_edit_and_has_no_edge():
    source, mask = photo(64), np.zeros((64, 64), bool)
    mask[16:48, 16:48] = True
    edited = source.copy()
    edited[24:40, 24:40] = (200, 40, 40)
    result = enforce(drifted(edited), HistogramTarget.from_image(source, ignore=mask))
    error = np.abs(result - edited.astype(float)).mean(-1)
    assert worst_bin(result[~mask], source[~mask]) <= 0.01
    assert max(error[15, 16:48].mean(), error[16, 16:48].mean()) < 1
    assert error[24:40, 24:40].mean() < 12


def test_pixels_that_are_not_free_stay():
    x, free = as_batch(photo()), torch.ones(1, 1, 48, 48)
    free[..., :12] = 0
    x = torch.where(free > 0, as_batch(drifted(photo())), x)
    bound = bind(HistogramTarget.from_image(photo()), x)
    y = bound.finish(x, None, free)
    assert bound.measure(y).in_band.all()
    assert torch.equal(y[..., :12], x[..., :12])
    assert torch.equal(bound.steer(x, free)[..., :12], x[..., :12])
    assert torch.equal(bound.finish(x, None, 0 * free), x)
    with pytest.warns(VDeltaWarning, match="may change"):
        bound.finish(x, None, 1 - free)


def test_from_images_averages():
    target = HistogramTarget.from_images([photo(), photo(24, seed=1)])
    np.testing.assert_allclose(target.w_ref, (histograms(photo()) + histograms(photo(24, 1))) / 2)


@may_be_forced
def test_a_histogram_and_blocks_hold_together_or_say_why_not():
    histogram, blocks = (
        HistogramTarget.from_image(photo()),
        BlockTarget.from_image(photo(), (4, 4), 0.003),
    )
    image = drifted(photo() * np.linspace(0.8, 1.1, 48)[:, None])
    result = enforce(image, histogram & blocks, exact=True)
    assert worst_bin(result, photo()) <= 0.01
    assert worst_block(result[None] / 255, blocks) <= 1
    assert (blocks & histogram) == (histogram & blocks)
    for exact in (False, True):
        with pytest.warns(VDeltaWarning, match='cannot both.*exposure="free"'):
            enforce(image, histogram & BlockTarget.from_image(photo() // 3), exact=exact)


def test_a_list_may_mix_kinds():
    histogram, blocks = HistogramTarget.from_image(photo()), BlockTarget.from_image(photo(seed=2))
    targets = [histogram, blocks, HistogramTarget.from_image(photo(), 4), histogram]
    x = torch.cat([as_batch(photo(seed=seed)) for seed in (3, 4, 5, 6)])
    y = enforce(x, targets, exact=True)
    for i, target in enumerate(targets):
        torch.testing.assert_close(y[i : i + 1], enforce(x[i : i + 1], target, exact=True))
    assert measure(y, targets).in_band.all()
    x[3] = 0.5
    with pytest.warns(VDeltaWarning, match="image 3 "):
        enforce(x, targets, exact=True)


def test_steering_moves_the_mean_at_once_and_does_not_stretch_a_blurred_estimate():
    target, sharp = HistogramTarget.from_image(photo()), as_batch(photo())
    blurred = 0.3 + 0.3 * (sharp - 0.5)
    y = bind(target, blurred).steer(blurred)
    torch.testing.assert_close(y.mean((2, 3)), sharp.mean((2, 3)), atol=0.01, rtol=0)
    # A step asks for half as much spread again, and its smoothed curve gives a third. With only
    # a quarter, runs end short of the reference's, which is 3.3 times as wide here.
    assert 1.25 < y.std((2, 3)).mean() / blurred.std((2, 3)).mean() < 1.4
    assert torch.equal(bind(target, sharp).steer(sharp), sharp)


def test_a_step_is_few_operations_and_reads_nothing_on_the_host():
    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += not function.is_view
            return function(*args, **(kwargs or {}))

    x = torch.empty(2, 3, 48, 48, device="meta")  # which has no values to read
    bound = bind(HistogramTarget.from_image(photo(), ignore=np.tri(48, dtype=bool)), x)
    bound.steer(x)  # the first step prepares constants
    with Count() as count:
        bound.note(x, bound.steer(x))
    assert count.calls <= 85


def test_a_pixel_model_is_steered_before_the_last_correction():
    pipe, errors = gaussian_pipeline(), []
    reference = photo(grain=0.08) // 2 + np.uint8([100, 40, 10])
    for mode in ("observe", "signal"):
        target = HistogramTarget.from_image(reference)
        pipe.scheduler = VDeltaScheduler.wrap(DDPMScheduler(), target, mode=mode)
        image = pipe(num_inference_steps=12, generator=seeded()).images[0]
        errors.append(pipe.scheduler.log.rows[-1]["E_block_before"])
    assert errors[1] < errors[0] / 3
    assert worst_bin(image, reference) <= 0.01


def saved_kinds():
    ramp = (np.arange(48).reshape(4, 4, 3) * 5).astype(np.uint8)
    histogram = HistogramTarget.from_image(ramp, 4, 0.05, ignore=np.tri(4, k=-1, dtype=bool))
    blocks = BlockTarget.load(FIXTURES / "target_v1.json")
    clip = ClipTarget({0: blocks, -1: blocks}, window=3)
    return {"histogram": histogram, "joint": histogram & blocks, "clip": clip}


@pytest.mark.parametrize("kind", ["histogram", "joint", "clip"])
def test_every_kind_is_stored_and_copied_whole(kind, tmp_path):
    target = saved_kinds()[kind]
    target.save(tmp_path / "target.json")
    scheduler = VDeltaScheduler.wrap(DDPMScheduler(), [target, target])
    scheduler.save_pretrained(tmp_path)
    copies = [
        type(target).load(tmp_path / "target.json"),
        pickle.loads(pickle.dumps(target)),
        copy.deepcopy(target),
        type(scheduler).from_pretrained(tmp_path)._vdelta_options.target[1],
    ]
    assert {*copies} == {target}
    assert [other == target for other in saved_kinds().values()].count(True) == 1
    x = as_batch(photo())
    stored = Target.load(FIXTURES / f"{kind}_v1.json")
    assert repr(stored) == repr(target)
    torch.testing.assert_close(measure(x, stored), measure(x, target))
    with pytest.raises(AttributeError, match="immutable"):
        target.window = 2
    left, right = Figure().subplots(1, 2)
    target.draw(left)
    target.draw_deviation(right, x)
    assert all(axis.has_data() or axis.child_axes or axis.texts for axis in (left, right))


def test_a_thumbnail_is_stored_and_a_target_without_one_stays_as_it_was():
    target = saved_kinds()["histogram"]
    stored = Target.load(FIXTURES / "histogram_v2.json")
    assert stored == target
    torch.testing.assert_close(
        stored._reference.thumbnail, target._reference.thumbnail, atol=0.01, rtol=0
    )
    assert stored.to_dict() == json.loads((FIXTURES / "histogram_v2.json").read_text())
    earlier = json.loads((FIXTURES / "histogram_v1.json").read_text())
    assert Target.from_dict(earlier).to_dict() == earlier


def test_the_wrong_class_names_the_right_one():
    with pytest.raises(ValueError, match=r"BlockTarget\.load"):
        HistogramTarget.load(FIXTURES / "target_v1.json")
    with pytest.raises(ValueError, match=r"HistogramTarget\.load"):
        ClipTarget.load(FIXTURES / "histogram_v1.json")
    assert HistogramTarget.load(FIXTURES / "joint_v1.json").histogram.bins == 4


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        ("histogram", {"version": 3}, "Upgrade"),
        ("histogram", {"version": 2, "thumbnail": {"aspect": 1.0, "cells": "AA"}}, '"thumbnail"'),
        ("histogram", {"bins": 300}, "8 bits"),
        ("histogram", {"levels": {"red": [1]}}, '"levels"'),
        ("histogram", {"covariance": [1]}, '"covariance"'),
        ("histogram", {"extra": 1}, '"extra" is unknown'),
        ("joint", {"blocks": None}, "format"),
        ("clip", {"keyframes": [3]}, '"keyframes"'),
        ("clip", {"window": 0}, "window"),
    ],
)
def test_a_damaged_file_names_its_fault(kind, fields, cause, tmp_path):
    data = json.loads((FIXTURES / f"{kind}_v1.json").read_text()) | fields
    (tmp_path / "bad.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        Target.load(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bins": 257}, "8 bits"),
        ({"bins": 1}, "from 2"),
        ({"bins": 2.5}, "whole number"),
        ({"delta": -1}, "negative"),
        ({"delta": [0.1, 0.1]}, "16 bins"),
        ({"ignore": np.tri(8, dtype=bool)}, "another shape"),
        ({"ignore": np.ones((48, 48), bool)}, "every pixel"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        HistogramTarget.from_image(photo(), **options)
