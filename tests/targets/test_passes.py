import gc

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    Target,
    enforce,
    measure,
)
from diffusers_vdelta._cli.readings import readings
from diffusers_vdelta._files.images import Strips
from diffusers_vdelta._targets.binding import bind
from tests.support import FIXTURES, drifted, photo, picture, seeded, to_tensor
from tests.targets.test_target import WARM, Hues

KINDS = {
    "blocks": lambda image: BlockTarget.from_image(image, delta=0.002),
    "colours": lambda image: BlockTarget.from_image(image, (3, 5), channels="each"),
    "histogram": HistogramTarget.from_image,
    "joint": lambda image: HistogramTarget.from_image(image) & BlockTarget.from_image(image),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def cut_out(image, hidden=0, left=14):
    """The columns before `left` are empty, and the next is half transparent."""
    rgba = np.dstack([image, np.full(image.shape[:2], 255, np.uint8)])
    rgba[:, :left], rgba[:, left, 3] = (hidden, hidden, hidden, 0), 128
    return rgba


@each_kind
def test_empty_pixels_do_not_count_and_stay_as_they_are(kind):
    target, image = KINDS[kind](cut_out(photo())), drifted(photo())
    assert measure(cut_out(photo(), 90), target).max_deviation < 1e-6
    dark, light = (enforce(cut_out(image, hidden), target) for hidden in (0, 255))
    assert np.abs(dark[:, 14:] - light[:, 14:].astype(int)).max() <= 1
    assert np.array_equal(light[:, :14], cut_out(image, 255)[:, :14])
    assert np.array_equal(dark[..., 3], cut_out(image)[..., 3])
    assert measure(dark, target).in_band and not measure(cut_out(image), target).in_band
    parts = readings(Strips(cut_out(image), keep_alpha=True), target)
    worst = max(part.metrics.max_deviation.item() for part in parts)
    assert worst == pytest.approx(measure(cut_out(image), target).max_deviation.item(), abs=1e-6)


def test_what_is_left_of_each_block_keeps_the_mean_of_an_opaque_reference():
    result = enforce(cut_out(photo(), left=12), BlockTarget.from_image(photo()))
    assert np.array_equal(result, cut_out(photo(), left=12))
    grey = cut_out(np.full((48, 48, 3), 99, np.uint8), left=19)
    assert measure(grey, BlockTarget.from_masses(np.ones((4, 4)))).max_deviation < 1e-6


def test_a_kind_of_ones_own_sees_empty_pixels_as_white():
    white = cut_out(photo(), 255)[..., :3]
    assert measure(cut_out(photo()), Hues(WARM)).E_block == measure(white, Hues(WARM)).E_block


@pytest.mark.parametrize("kind", ["blocks", "histogram"])
@pytest.mark.parametrize("lefts", [(14, 14, 14), (0, 14, 20)], ids=["still", "moving"])
def test_each_frame_keeps_its_own_alpha(kind, lefts):
    clip = np.stack([cut_out(drifted(photo()), left=left) for left in lefts])
    target = ClipTarget(KINDS[kind](photo()), 2)
    result = enforce(clip, target, exact=True)
    assert np.array_equal(result[..., 3], clip[..., 3])
    assert measure(result, target).in_band.all()
    assert np.array_equal(
        enforce([Image.fromarray(frame) for frame in clip], target, exact=True), result
    )


def test_a_wholly_transparent_image_is_left_alone():
    blank = np.zeros((8, 8, 4), np.uint8)
    assert np.array_equal(enforce(blank, KINDS["joint"](photo())), blank)


@each_kind
def test_the_last_channel_of_a_sample_with_four_is_alpha(kind):
    x, target = to_tensor(cut_out(drifted(photo()))[None] / 255).float(), KINDS[kind](photo())
    bound = bind(target, x)
    for y in (bound.steer(x), bound.project(x), bound.finish(x, None)):
        assert torch.equal(y[:, 3], x[:, 3]) and not torch.equal(y, x)
    assert measure(y, target).in_band
    torch.testing.assert_close(bound.note(x, y)()[1], measure(y, target))


@pytest.mark.parametrize("kind", ["blocks", "histogram"])
def test_more_channels_are_all_held(kind):
    x, target = picture(48, channels=6, seed=3), KINDS[kind](photo())
    x = x + 0.03 * torch.randn(x.shape, generator=seeded())
    bound = bind(target, x)
    assert bound.measure(bound.steer(x)).E_block < bound.measure(x).E_block
    assert bound.measure(bound.finish(x, lambda same: same)).in_band


def test_the_stored_target_of_a_cut_out_opens():
    image = cut_out(np.arange(108, dtype=np.uint8).reshape(6, 6, 3) * 2, left=1)
    target = Target.load(FIXTURES / "target_v3.json")
    assert measure(image, target).max_deviation < 1e-6
    assert Target.from_dict(target.to_dict()) == target


@pytest.mark.parametrize("form", [lambda x: [*x], lambda x: x])
@pytest.mark.parametrize("function", [measure, enforce])
def test_no_pixels_wait_for_the_garbage_collector(function, form):
    image = picture(37)
    target, given = BlockTarget.from_image(image), form(0.95 * image)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        function(given, target)
        gc.collect()
        left = [x.shape for x in gc.garbage if type(x) is torch.Tensor and x.ndim == 4]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert left == []
