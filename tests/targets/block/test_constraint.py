import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from diffusers_vdelta import (
    BlockTarget,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._targets.binding import bind
from tests.support import (
    may_be_forced,
    picture,
    seeded,
)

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


def test_a_step_adds_light_and_leaves_colour_texture_and_black():
    target = BlockTarget.from_image(0.5 + 0.2 * (picture() - 0.5), delta=0.002)
    x = GREEN + 0.1 * torch.rand(96, 96, generator=seeded())
    y = bind(target, x).steer(x)
    assert (hue(y) - hue(x)).abs().max() < 1e-3
    assert y.std(1).mean() / x.std(1).mean() == pytest.approx(1, abs=0.03)
    assert y.diff().std() / x.diff().std() == pytest.approx(1, abs=0.03)
    x = 0.4 * DISC[None, None]
    assert bind(BlockTarget.from_image(1.3 * x), x).steer(x)[x == 0].mean() < 2 / 255


def test_gradients_pass_through_a_band_that_was_made_in_inference_mode():
    x = two_pictures().requires_grad_()
    with torch.inference_mode():
        bind(TARGETS["uneven"], x).steer(x)
    TARGETS["uneven"].statistics(x)[:, 0, 0].sum().backward()
    assert (x.grad[..., 0, 0] > 0).all() and (x.grad[..., -1, -1] < 0).all()


def test_a_reference_that_is_stretched_far_earns_a_warning():
    wide, x = picture(32, 96), picture(32)
    target = pickle.loads(pickle.dumps(BlockTarget.from_image(wide)))
    measure(x, target)
    with pytest.warns(VDeltaWarning, match=r"3\.0 times its height.*crop=\(32, 32\)") as told:
        enforce(x.repeat(3, 1, 1, 1), target)
    assert len(told) == 1
    enforce(x, BlockTarget.from_image(wide, crop=(32, 32)))
