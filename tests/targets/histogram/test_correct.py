import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    HistogramTarget,
    VDeltaWarning,
    enforce,
    measure,
    project,
)
from diffusers_vdelta._targets.binding import bind
from tests.support import (
    drifted,
    may_be_forced,
    photo,
)
from tests.targets.histogram.test_target import as_batch, histograms, worst_bin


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
