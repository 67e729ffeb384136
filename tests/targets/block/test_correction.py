import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from benchmarks.fashion import seam_ratio
from diffusers_vdelta import (
    BlockTarget,
    VDeltaWarning,
    enforce,
    measure,
    project,
)
from diffusers_vdelta._targets.binding import bind
from tests.support import (
    may_be_forced,
    picture,
    seeded,
    to_tensor,
    worst_block,
)
from tests.targets.block.test_constraint import COLUMNS, DISC, GREEN, TARGETS


def hard_image(rng, channels):
    """Black, white, dim, flat and noisy blocks side by side."""
    level, noise = rng.choice([0, 0.004, 0.3, 0.98, 1], (4, 4)), rng.choice([0, 0.01, 0.5], (4, 4))
    level[rng.integers(4), rng.integers(4)] = 1
    cell = np.ones((7, 9))
    x = np.kron(level, cell) + np.kron(noise, cell) * rng.normal(size=(1, channels, 28, 36))
    return torch.tensor(x).clamp(0, 1)


def two_pictures():
    noise = 0.1 * torch.rand(2, 3, 48, 48, generator=seeded())
    return torch.cat([picture(48, seed=1), picture(48, seed=2)]) + noise


def hue(x):
    red, green, blue = x.unbind(1)
    return torch.atan2(3**0.5 * (green - blue), 2 * red - green - blue)


def bend(x):
    """The largest second difference, in grey levels. A step or a kink stands out in it."""
    return 255 * max(x.diff(n=2, dim=axis).abs().max().item() for axis in (2, 3))


@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 3]),
    st.sampled_from([torch.uint8, torch.bfloat16, torch.float16, torch.float32, torch.float64]),
    st.sampled_from(["match", "free"]),
    st.sampled_from([3e-4, 2e-3, 0.02]),
)
@may_be_forced
def test_any_image_ends_in_range_and_in_the_band(seed, channels, dtype, exposure, delta):
    rng = np.random.default_rng(seed)
    target = BlockTarget.from_image(hard_image(rng, channels), delta=delta, exposure=exposure)
    x = torch.cat([hard_image(rng, channels), torch.zeros(1, channels, 28, 36)])
    x = (x * 255).round().to(dtype) if dtype == torch.uint8 else x.to(dtype)
    y = enforce(x, target)
    assert (y.dtype, y.shape) == (dtype, x.shape)
    assert torch.equal(enforce(y, target), y)
    y = y / 255 if dtype == torch.uint8 else y.float()
    assert 0 <= y.min() <= y.max() <= 1
    assert worst_block(y, target) <= 1
    assert worst_block((y * 255).round(), target) <= 1


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_pil_images_come_back_as_such(mode):
    target = BlockTarget.from_image(picture(), delta=0.001)
    image = Image.new(mode, (32, 48), "grey")
    result = enforce(image, target)
    assert (result.mode, result.size) == (mode, image.size)
    assert worst_block([result.convert("RGB")], target) <= 1
    assert [one.size for one in enforce([image, image.resize((20, 20))], target)] == [
        (32, 48),
        (20, 20),
    ]


def test_arrays_keep_their_axes():
    target = BlockTarget.from_image(picture())
    x = np.full((2, 16, 24, 3), 100, np.uint8)
    assert worst_block(enforce(x, target), target) <= 1
    assert enforce(x[0].transpose(2, 0, 1), target).shape == (3, 16, 24)
    assert enforce(x[0, ..., 0] / 255, target).shape == (16, 24)


@may_be_forced
def test_exposure():
    reference, x = picture(), picture(seed=1) / 3
    matched = enforce(x, BlockTarget.from_image(reference))
    free = enforce(x, BlockTarget.from_image(reference, exposure="free"))
    assert matched.mean().item() == pytest.approx(reference.mean().item(), abs=1e-3)
    assert free.mean().item() == pytest.approx(x.mean().item(), abs=1e-3)


@may_be_forced
def test_a_free_total_gives_way_to_white():
    target = BlockTarget.from_masses([[9, 1]], delta=0.001)
    y = enforce(torch.full((1, 1, 16, 16), 0.9), target)
    assert worst_block(y, target) <= 1
    assert y[..., :8].mean() > 0.9


@pytest.mark.parametrize("size", [(64, 64), (250, 333)])
def test_leaves_no_seams_where_the_papers_rule_does(size):
    x = picture(*size, seed=1) + 0.05 * torch.rand(4, 3, *size, generator=seeded())
    target = BlockTarget.from_image(picture(), delta=0.001)
    assert seam_ratio(project(x, target)) > 2
    assert 0.9 < seam_ratio(enforce(x, target)) < 1.1


def test_delta_zero_is_met_in_8_bits_when_the_reference_is_8_bits_of_that_size():
    reference, x = ((picture(seed=seed) * 255).to(torch.uint8) for seed in (0, 1))
    target = BlockTarget.from_image(reference, delta=0)
    sums = [
        to_tensor(y).view(3, 4, 8, 4, 8).sum((0, 2, 4)) for y in (enforce(x, target), reference)
    ]
    assert torch.equal(*sums)


def test_a_band_that_8_bits_cannot_express_is_reported_and_met_in_floats():
    target = BlockTarget.from_image(picture(8), delta=1e-8)
    with pytest.warns(VDeltaWarning, match="8 bits cannot express"):
        y = enforce(picture(8, seed=1), target)
    assert measure(y, target).in_band


@pytest.mark.parametrize("level", [0.1, 0.75, 0.9])
@may_be_forced
def test_any_exposure_keeps_the_hue_and_clips_nothing(level):
    target = BlockTarget.from_image(level + 0.1 * (picture() - 0.5), delta=0.002)
    y = enforce(GREEN, target)
    assert y.mean().item() == pytest.approx(level, abs=0.03)
    assert (hue(y) - hue(GREEN)).abs().max() < 1e-3
    assert y.max() < 0.998
    saturation = [1 - image.amin(1) / image.amax(1) for image in (GREEN, y)]
    assert (saturation[1] <= saturation[0] + 1e-4).all()
    stepped = bind(target, GREEN).steer(GREEN)
    assert stepped.mean().item() == pytest.approx(level, abs=0.03)
    assert 0 <= stepped.min() < stepped.max() <= 1


@pytest.mark.filterwarnings("ignore:The reference is mostly empty page")
@pytest.mark.parametrize("channels", ["mean", "each"])
@pytest.mark.parametrize("reference", [1.0 * ~DISC, 1.0 * DISC], ids=["white", "black"])
@may_be_forced
def test_no_border_shows_however_far_the_band_is(reference, channels):
    y = enforce(GREEN, BlockTarget.from_image(reference, channels=channels))
    for axis in (2, 3):
        steps = 255 * y.diff(dim=axis).abs().amax((0, 1, 5 - axis))
        beside = torch.maximum(steps[22::24][:3], steps[24::24])
        assert (steps[23::24] < 1.3 * beside + 0.5).all()


def test_the_gain_on_a_clear_sky_has_no_kink():
    sky = torch.full((1, 1, 256, 256), 0.55)
    y = enforce(sky, BlockTarget.from_masses([[5, 5, 5], [5, 7, 5], [5, 5, 5]], 0.004))
    assert y.max() - y.min() > 0.15
    assert bend(y) < 0.15  # a bilinear gain of this size bends by more than one level


def test_a_black_background_stays_black():
    x = 0.4 * DISC[None, None]
    assert enforce(x, BlockTarget.from_image(1.3 * x))[x == 0].max() < 2 / 255


@may_be_forced
def test_an_image_is_corrected_alike_in_any_batch():
    x, target = two_pictures(), TARGETS["grid"]
    x[1] = (x[1] > 0.5).float()
    assert torch.allclose(enforce(x, target)[:1], enforce(x[:1], target), atol=1e-6)


@pytest.mark.parametrize("store", [None, lambda x: x], ids=["8 bits", "floats"])
@pytest.mark.parametrize("exposure", ["match", "free"])
def test_pixels_that_are_not_free_stay_and_the_rest_fades_in(exposure, store):
    source = picture(96, seed=5) if store else (picture(96, seed=5) * 255).round() / 255
    free = (COLUMNS > 0.35).float()[None, None]
    target = BlockTarget.from_image(source, delta=0.001, exposure=exposure)
    x = source * (1 - 0.5 * free * (COLUMNS - 0.35))
    bound = bind(target, x)
    for y in (bound.finish(x, store, free), bound.steer(x, free)):
        assert torch.equal(y[..., :34], x[..., :34])
        assert worst_block(y, target) <= 1.001 < worst_block(x, target)
        assert (y - x)[..., 34].abs().max() < 1.5 / 255 < (y - x).max() / 10


def test_too_few_free_pixels_earn_a_warning_and_none_leave_the_image_alone():
    x, free = two_pictures(), torch.zeros(2, 1, 48, 48)
    free[1, :, :9, :9] = 1
    with pytest.warns(VDeltaWarning, match="may change cannot bring image 1 into"):
        y = bind(TARGETS["grid"], x).finish(x, lambda x: x, free)
    assert torch.equal(y * (1 - free), x * (1 - free))
    assert 0 < y.min() < y.max() < 1
