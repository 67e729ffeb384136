"""How the correction looks, and what a step of it costs."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from diffusers_vdelta import BlockTarget, VDeltaWarning, enforce, measure
from diffusers_vdelta._projection import shares, solve, solve_quickly
from diffusers_vdelta._targets.binding import bind
from tests.support import may_be_forced, picture, seeded, worst_block

ROWS, COLUMNS = torch.meshgrid(*[torch.arange(96) / 96] * 2, indexing="ij")
GREEN = torch.stack([0.3 + 0.2 * COLUMNS, 0.5 + 0.3 * ROWS, 0.02 + 0.3 * ROWS * COLUMNS])[None]
DISC = (ROWS - 0.5) ** 2 + (COLUMNS - 0.45) ** 2 < 0.07
LABELS = DISC + 2 * (ROWS > 0.85).long()
TARGETS = {
    "grid": BlockTarget.from_image(picture(), delta=0.002),
    "uneven": BlockTarget.from_image(picture(), (5, 7), exposure="free"),
    "regions": BlockTarget.from_image(picture(), LABELS, 0.002, exposure=0.02),
    "each": BlockTarget.from_image(picture(), (5, 7), channels="each"),
    "list": [BlockTarget.from_image(picture(seed=seed), delta=0.002) for seed in (3, 4)],
}
each_target = pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)


def two_pictures():
    noise = 0.1 * torch.rand(2, 3, 48, 48, generator=seeded())
    return torch.cat([picture(48, seed=1), picture(48, seed=2)]) + noise


def hue(x):
    red, green, blue = x.unbind(1)
    return torch.atan2(3**0.5 * (green - blue), 2 * red - green - blue)


def bend(x):
    """The largest second difference, in grey levels. A step or a kink stands out in it."""
    return 255 * max(x.diff(n=2, dim=axis).abs().max().item() for axis in (2, 3))


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.names.append(function.__name__)
        return function(*args, **kwargs or {})


@each_target
def test_a_step_is_cheap_and_exact_and_logs_what_measure_gives(target):
    x = two_pictures()
    bound = bind(target, x)
    bound.note(x, bound.steer(x))
    with Operations() as operations:
        y = bound.steer(x)
        note = bound.note(x, y)
    assert len(operations.names) <= 70
    assert not any("scalar_dense" in name for name in operations.names)
    before, after = note()
    assert not before.in_band.any()
    assert after.in_band.all()
    for noted, images in ((before, x), (after, y)):
        torch.testing.assert_close(noted, measure(images, target), atol=1e-6, rtol=1e-4)


@each_target
@may_be_forced
def test_a_step_leaves_an_image_in_the_band_alone_and_runs_on_meta_and_under_autocast(target):
    x = two_pictures()
    y = enforce(x, target)
    assert torch.equal(bind(target, y).steer(y), y)
    assert bind(target, x.to("meta")).steer(x.to("meta")).is_meta
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = bind(target, x).steer(x)
    assert torch.equal(under_autocast, bind(target, x).steer(x))


def test_the_quick_solver_agrees_with_the_exact_one():
    w = torch.rand(300, 12, generator=seeded(), dtype=torch.float64) ** 8
    w[:100, :5] = 0
    w_ref = shares(torch.rand(300, 12, generator=seeded(1), dtype=torch.float64).round(decimals=1))
    delta = torch.tensor([0, 0.001, 0.02, 0.2, 1]).repeat(60)[:, None]
    lower, upper = (w_ref - delta).clamp_min(0), w_ref + delta
    quick = solve_quickly(5 * w, 7 * lower, 7 * upper, torch.tensor(7.0))
    torch.testing.assert_close(quick / 7, solve(shares(w), lower, upper), atol=1e-12, rtol=0)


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


def test_a_step_adds_light_and_leaves_colour_texture_and_black():
    target = BlockTarget.from_image(0.5 + 0.2 * (picture() - 0.5), delta=0.002)
    x = GREEN + 0.1 * torch.rand(96, 96, generator=seeded())
    y = bind(target, x).steer(x)
    assert (hue(y) - hue(x)).abs().max() < 1e-3
    assert y.std(1).mean() / x.std(1).mean() == pytest.approx(1, abs=0.03)
    assert y.diff().std() / x.diff().std() == pytest.approx(1, abs=0.03)
    x = 0.4 * DISC[None, None]
    assert bind(BlockTarget.from_image(1.3 * x), x).steer(x)[x == 0].mean() < 2 / 255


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


def test_gradients_pass_through_a_band_that_was_made_in_inference_mode():
    x = two_pictures().requires_grad_()
    with torch.inference_mode():
        bind(TARGETS["uneven"], x).steer(x)
    TARGETS["uneven"].statistics(x)[:, 0, 0].sum().backward()
    assert (x.grad[..., 0, 0] > 0).all() and (x.grad[..., -1, -1] < 0).all()
