"""A correction removes the drift, and leaves what the picture shows."""

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, HistogramTarget, Target, VDeltaWarning, enforce, measure
from diffusers_vdelta._targets.storage import without_thumbnails
from tests.files.clips import to_bytes
from tests.support import drifted, photo

WIDE = photo(160) // 4 * 3 + 30
SOURCE = WIDE[16:144, 16:144]
may_stop_short = pytest.mark.filterwarnings("ignore:The colours are corrected")


def with_object(image, colour=(30, 60, 190), size=50):
    edited = image.copy()
    edited[40 : 40 + size, 30 : 30 + size] = colour + edited[:size, :size] // 8
    return edited


def before_a_wall(left):
    wall = np.linspace([150, 170, 200], [130, 150, 185], 128)[:, None] + np.zeros((128, 1))
    wall[50:, left : left + 40] = SOURCE[50:, :40]
    return to_bytes(wall)


def on_a_plain_wall(subject, seed):
    wall = 150 + np.random.default_rng(seed).normal(0, 1, (128, 128, 1)) + [5, 0, -10]
    wall[30:110, 40:90] = subject[:80, :50]
    return to_bytes(wall)


def mildly(image):
    return drifted(image, 1.06, 1.06, (1.04, 1, 0.96))


JOBS = {  # the reference, and the truth
    "added": (SOURCE, with_object(SOURCE)),
    "removed": (with_object(SOURCE), SOURCE),
    "most of it redrawn": (SOURCE, np.concatenate([SOURCE[:50], photo(128, 3)[50:] // 2])),
    "panned": (SOURCE, WIDE[24:152, 30:158]),
    "extended": (WIDE[20:110, 60:140], WIDE[:130]),
    "zoomed": (WIDE, np.array(Image.fromarray(SOURCE).resize((160, 160)))),
    "upscaled": (SOURCE, np.array(Image.fromarray(with_object(SOURCE)).resize((400, 400)))),
    "moved before a wall": (before_a_wall(30), before_a_wall(60)),
    "grey": (SOURCE[..., 1], with_object(SOURCE, 190)[..., 1]),
}


@pytest.mark.parametrize("job", JOBS)
@may_stop_short
def test_drift_is_removed_and_a_change_is_kept(job):
    reference, truth = JOBS[job]
    image = mildly(truth) if truth.ndim == 3 else to_bytes(1.1 * truth - 4)
    result = enforce(image, HistogramTarget.from_image(reference))
    before, after = (np.abs(x - truth.astype(float)) for x in (image, result))
    assert after.mean() < before.mean() / 3
    assert after.max() < before.max()


@may_stop_short
def test_a_plain_wall_does_not_take_the_contrast_from_a_new_subject():
    truth = on_a_plain_wall(photo(128, 3) // 2, 1)
    result = enforce(mildly(truth), HistogramTarget.from_image(on_a_plain_wall(SOURCE, 0)))
    assert np.abs(result - truth.astype(float))[:30].mean() < 0.5
    assert result[30:110, 40:90].std() > 0.9 * truth[30:110, 40:90].std()


def test_stopping_short_is_said_once_with_its_size_and_exact_goes_on():
    image, target = mildly(with_object(SOURCE)), HistogramTarget.from_image(SOURCE)
    with pytest.warns(VDeltaWarning, match="exact=True forces") as caught:
        results = enforce([image, SOURCE, image], target)
    (said,) = (str(one.message) for one in caught)
    assert "images 0, 2 " in said
    assert f"{measure(results[0], target).max_deviation.item():.3f}" in said
    with pytest.warns(VDeltaWarning, match="mostly forced"):
        assert measure(enforce(image // 2, target, exact=True), target).in_band


@may_stop_short
def test_an_edit_without_drift_stays_as_it_is():
    edited = with_object(SOURCE)
    assert (
        np.abs(enforce(edited, HistogramTarget.from_image(SOURCE)) - edited.astype(int)).max() <= 1
    )


@may_stop_short
def test_blown_highlights_stay_white():
    light = WIDE + np.linspace(0, 190, 160)[:, None]
    truth, reference = to_bytes(light[8:, 8:]), to_bytes(light[:-8, :-8])
    result = enforce(
        to_bytes(light[8:, 8:] * [1.08, 1.04, 1]), HistogramTarget.from_image(reference)
    )
    assert result[truth.min(-1) == 255].min() >= 252


@may_stop_short
def test_blocks_keep_their_band_beside_a_histogram_that_stops_short():
    blocks = BlockTarget.from_image(SOURCE, exposure="free")
    result = enforce(mildly(with_object(SOURCE)), HistogramTarget.from_image(SOURCE) & blocks)
    assert measure(result, blocks).in_band


@may_stop_short
def test_hidden_pixels_are_no_evidence():
    image = np.dstack([mildly(SOURCE), np.full((128, 128), 255, np.uint8)])
    image[:, 40:] = np.dstack([SOURCE[:, 40:], np.zeros((128, 88), np.uint8)])  # these would agree
    result = enforce(image, HistogramTarget.from_image(SOURCE))
    assert np.abs(result[:, :40, :3] - SOURCE[:, :40].astype(float)).mean() < 1


def test_a_target_without_a_thumbnail_removes_drift_by_ranks():
    target = Target.from_dict(without_thumbnails(HistogramTarget.from_image(SOURCE).to_dict()))
    assert target._reference.thumbnail is None
    assert np.abs(enforce(mildly(SOURCE), target) - SOURCE.astype(float)).mean() < 0.5
    assert HistogramTarget.from_images([SOURCE, WIDE])._reference.thumbnail is None
