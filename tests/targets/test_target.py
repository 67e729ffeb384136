"""Kinds of target that are written from outside, with public names only."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    ClipTarget,
    Constraint,
    HistogramTarget,
    Target,
    VDeltaCallback,
    VDeltaWarning,
    constrain,
    enforce,
    measure,
    project,
)
from diffusers_vdelta._targets.binding import bind
from diffusers_vdelta._targets.target import _BUILT_IN
from tests.support import FIXTURES, gaussian_pipeline, photo, picture, seeded


class Hues(Target):
    """Each channel's share of the light. It has no last correction."""

    def statistics(self, x):
        return x.mean((2, 3)) / x.mean((2, 3)).sum(1, keepdim=True)


class WhiteBalance(Hues):
    saved_format = "white balance"

    def correct(self, x, mask):
        return x * (self.w_ref.to(x) / self.statistics(x))[..., None, None]


class OwnBlocks(BlockTarget):
    pass


GREY, WARM = [1 / 3] * 3, [0.38, 0.33, 0.29]
X = torch.cat([picture(16, seed=seed) for seed in range(3)])


def hues(x):
    return x.mean((2, 3)) / x.mean((2, 3)).sum(1, keepdim=True)


def test_metrics_follow_from_the_statistic():
    metrics, off = measure(X, Hues(WARM, 0.03)), (hues(X) - torch.tensor(WARM)).abs()
    torch.testing.assert_close(metrics.max_deviation, off.amax(1))
    torch.testing.assert_close(metrics.E_block, off.sum(1))
    assert metrics.in_band.tolist() == (off.amax(1) <= 0.03).tolist()
    assert metrics.V.isnan().all() and ((metrics.V_delta > 0) != metrics.in_band).all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_gradient_steers_continuously_and_leaves_the_band_alone(mode):
    with mode():
        target = Hues(torch.tensor(WARM), 0.01)
        inside = X[:1] * (torch.tensor(WARM) / hues(X[:1]))[..., None, None]
        path = torch.cat([inside.lerp(X[:1], t) for t in torch.linspace(0, 1, 200)])
        y = bind(target, path).steer(path)
        free = (torch.arange(16) > 4).float().expand(1, 1, 16, 16)
        masked = bind(target, path).steer(path, free)
    stays = measure(path, target).in_band
    assert 0 < stays.sum() < 100 and torch.equal(y[stays], path[stays])
    assert measure(y, target).max_deviation.max() < 0.0105
    assert y.diff(dim=0).abs().max() < 10 * path.diff(dim=0).abs().max()
    assert torch.equal(masked[..., :5], path[..., :5]) and not torch.equal(masked, path)
    assert measure(project(X, target), target).in_band.all()


def test_a_run_is_steered_logged_and_drawn():
    pipe, target, callback = gaussian_pipeline(16), Hues([0.5, 0.3, 0.2], 0.04), VDeltaCallback()
    plain = pipe(2, seeded(), 15).images
    with constrain(pipe, target, callback=callback) as log:
        images = pipe(2, seeded(), 15).images
    assert measure(images, target).in_band.all() and not measure(plain, target).in_band.any()
    last = [row["max_deviation_after"] for row in log.rows[-2:]]
    assert last == pytest.approx(measure(images, target).max_deviation.tolist(), abs=1e-6)
    assert len(callback.log.rows) == 30
    assert log.sheet().axes[0].has_data() and target.plot().axes[0].has_data()


def test_without_a_correction_pixels_stay_and_a_warning_names_the_image():
    x = torch.cat([torch.full_like(X[:1], 0.5), X[:1]])
    with pytest.warns(VDeltaWarning, match="Hues has no last correction.* image 1 outside"):
        assert torch.equal(enforce(x, Hues(GREY, 0.001)), x)
    with (
        pytest.warns(VDeltaWarning, match="image 0 outside"),
        constrain(pipe := gaussian_pipeline(16), Hues(WARM, 0)),
    ):
        pipe(1, seeded(), 2)


def test_a_correction_is_applied_outside_the_band_and_verified():
    class Idle(Hues):
        def correct(self, x, mask):
            return x

    x = torch.cat([torch.full_like(X[:1], 0.5), X[:1]])
    y = enforce(x, WhiteBalance(GREY, 0.001))
    assert torch.equal(y[0], x[0]) and (hues(y) - 1 / 3).abs().max() < 0.001
    with pytest.warns(VDeltaWarning, match="correction of Idle leaves image 1 outside"):
        enforce(x, Idle(GREY, 0.001))


def test_any_kinds_join_in_any_order():
    image = photo()
    own = WhiteBalance(hues(torch.tensor(image).permute(2, 0, 1)[None] / 255)[0], 0.004)
    blocks, histogram = BlockTarget.from_image(image), HistogramTarget.from_image(image)
    coarse = BlockTarget.from_image(image, (1, 2), 0.002)
    tinted = (image * np.linspace(0.85, 1, 48)[:, None] * (1.1, 1, 0.9)).astype(np.uint8)
    assert own & blocks & histogram == histogram & (blocks & own)
    for target in (own & blocks, blocks & own & histogram, blocks & coarse):
        result = enforce(tinted, target)
        assert all(measure(result, part).in_band for part in target.parts)
    assert measure(tinted, own & blocks).V == measure(tinted, blocks).V
    with pytest.warns(VDeltaWarning, match="Hues has no last correction"):
        assert measure(enforce(tinted, blocks & Hues(GREY, 0)), blocks).in_band


@pytest.mark.parametrize("window", [1, 3])
def test_keyframes_and_windows(window):
    clip = X[:1].repeat(5, 1, 1, 1)
    target = ClipTarget({0: WhiteBalance(GREY, 0.002), -1: WhiteBalance(WARM, 0.002)}, window)
    blocks = BlockTarget.from_image(X[:1], exposure="free")
    for both in (target, blocks & target):
        result = enforce(clip, both)
        assert hues(result)[2, 0] == pytest.approx((GREY[0] + WARM[0]) / 2, abs=0.002)
        assert measure(result, both).in_band.all()
    assert measure(bind(target, clip, 5).steer(clip), target).max_deviation.max() < 0.004


def test_a_window_averages_the_statistics():
    x = torch.tensor([[0.4, 0.3, 0.2], [0.2, 0.3, 0.4]] * 2).view(4, 3, 1, 1).expand(-1, -1, 8, 8)
    assert not measure(x, ClipTarget(Hues(GREY, 0.01))).in_band.any()
    assert torch.equal(enforce(x, ClipTarget(WhiteBalance(GREY, 0.01), 2)), x)


def test_a_list_may_mix_them_with_built_in_kinds():
    targets = [WhiteBalance(GREY), OwnBlocks.from_image(X[1] * 0.9), WhiteBalance(WARM, 0.001)]
    y = enforce(X, targets)
    assert all(measure(image, one).in_band for image, one in zip(y, targets, strict=True))


@dataclass(frozen=True, eq=False)
class Declared(Hues):
    w_ref: list
    delta: float = 0.1
    extra: object = None


def test_the_stored_files_open():
    target = Target.load(FIXTURES / "joint_v2.json")
    assert target == WhiteBalance(WARM, 0.01) & Target.load(FIXTURES / "joint_v1.json")
    assert type(OwnBlocks.load(FIXTURES / "target_v1.json")) is OwnBlocks


def test_a_kind_that_was_saved_by_a_script_loads_once_it_is_imported(tmp_path):
    saved = Hues(WARM).to_dict()
    assert Target.from_dict(saved | {"format": "__main__.Hues"}) == Hues(WARM)
    (tmp_path / "other.json").write_text(json.dumps(saved | {"format": "elsewhere.Hues"}))
    with pytest.raises(ValueError, match=r"other\.json.*Import the module"):
        Target.load(tmp_path / "other.json")


def test_load_knows_where_each_built_in_kind_is():
    places = {
        kind.saved_format: kind.__module__.removeprefix("diffusers_vdelta._targets")
        for kind in (BlockTarget, HistogramTarget, ClipTarget)
    }
    assert places == _BUILT_IN


def test_a_constraint_of_its_own_is_used():
    class Halves(Constraint):
        def statistics(self, x):
            sums = x.unflatten(3, (2, -1)).sum((1, 2, 4))
            return sums / sums.sum(1, keepdim=True)

        def steer(self, x, mask):
            return (x + x.flip(3)) / 2

    class Balanced(Target):
        def bind(self, like):
            return Halves(self.w_ref, self.delta)

    target = Balanced([0.5, 0.5], 0.001)
    assert measure(bind(target, X).steer(X), target).in_band.all()
    assert target.statistics(X).shape == (3, 2)
    torch.testing.assert_close(bind(ClipTarget(target, 2), X, 3).steer(X), (X + X.flip(3)) / 2)


def test_a_statistic_without_a_gradient_says_so_once():
    class Counted(Hues):
        def statistics(self, x):
            return super().statistics(x.detach())

    bound = bind(Counted(WARM, 0), X)
    with pytest.warns(VDeltaWarning, match="no gradient"):
        bound.steer(X)
    assert torch.equal(bound.steer(X), X)


def kind(statistics):
    return type("Odd", (Target,), {"statistics": lambda self, x: statistics(x)})(GREY)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: Hues([3, 1]), "sum of one"),
        (lambda: Declared([1.5, -0.5]), "not negative"),
        (lambda: Hues(WARM, [0.1, 0.1]), "each of the 3"),
        (lambda: measure(X, Target(GREY)), "must define statistics"),
        (lambda: measure(X, kind(lambda x: hues(x)[0])), r"shape \(3, 3\).*got shape \(3,\)"),
        (lambda: measure(X, kind(lambda x: x.mean((2, 3)))), "Divide by the sum"),
        (lambda: measure(X, kind(lambda x: hues(x) * torch.nan)), "not NaN"),
        (lambda: ClipTarget({0: Declared(WARM), 1: Declared(WARM, extra=1)}), "differ in extra"),
        (lambda: Hues(WARM) & ClassTarget([1, 1], len), "each image"),
        (lambda: Hues(WARM) & BlockTarget.from_latents(X), "same latents"),
        (lambda: measure(X, ClassTarget([1, 1], len)), "describes a batch"),
        (lambda: type("Odd", (BlockTarget,), {"statistics": hues}), "would not call"),
    ],
)
def test_bad_input(act, cause):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        act()
