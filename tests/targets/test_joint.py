"""`a & b`, for every pair of kinds: each public function, attribute and command."""

import copy
import json
import pickle
from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    FeatureTarget,
    HistogramTarget,
    Target,
    VDeltaCallback,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    enforce,
    measure,
    project,
    shares,
)
from tests.cli.shell import vdelta
from tests.support import gaussian_pipeline, may_be_forced, photo, seeded, to_tensor


def hues(x):
    return x.mean((2, 3)) / x.mean((2, 3)).sum(1, keepdim=True)


class Balance(Target):
    def statistics(self, x):
        return hues(x)

    def correct(self, x, mask):
        return x * (self.w_ref.to(x) / hues(x))[..., None, None]


class Early(Target):
    """The mean value, until the middle of a run."""

    steers_until = 0.5

    def statistics(self, x):
        return torch.stack([x.mean((1, 2, 3)), 1 - x.mean((1, 2, 3))], 1)


PHOTO = photo(24)
REFERENCE = to_tensor(PHOTO[None] / 255).float()
TILT = torch.linspace(0.8, 1.2, 24)
X = (REFERENCE * TILT * TILT[:, None] * torch.tensor([1.06, 1, 0.94])[:, None, None]).clamp(0, 1)
KINDS = {  # all of them hold in the reference, and none in X
    "grid": BlockTarget.from_image(PHOTO, (2, 2), 0.01),
    "colours": BlockTarget.from_image(PHOTO, (3, 1), 0.01, "each", "free"),
    "regions": BlockTarget.from_image(PHOTO, np.tri(24, dtype=int)[::-1], 0.01),
    "histogram": HistogramTarget.from_image(PHOTO, 4, 0.04),
    "finer": HistogramTarget.from_image(PHOTO, 6, 0.04),
    "own": Balance(hues(REFERENCE)[0], 0.01),
    "feature": FeatureTarget.from_image(PHOTO, hues, 0.01),
    "clip": ClipTarget(BlockTarget.from_image(PHOTO, (1, 3), 0.01), window=2),
}


def check_numbers(a, b, both):
    x = torch.cat([X, REFERENCE, REFERENCE])
    ours, first, second = (measure(x, one) for one in (both, a, b))
    assert (ours.in_band[0], ours.in_band[2]) == (False, True)
    torch.testing.assert_close(ours.V_delta, first.V_delta + second.V_delta)
    torch.testing.assert_close(ours.E_block, first.E_block + second.E_block)
    assert torch.equal(ours.max_deviation, first.max_deviation.maximum(second.max_deviation))
    parts = sorted(both.parts, key=lambda part: part.each_frame(1)[0].correction_order)
    assert torch.equal(shares(x, both), torch.cat([shares(x, part) for part in parts], 1))
    if not both.is_clip:
        torch.testing.assert_close(both.statistics(x), shares(x, both))


def check_attributes(a, b, both):
    assert both == b & a == copy.deepcopy(both) == pickle.loads(pickle.dumps(both))
    assert hash(both) == hash(b & a)
    assert {*both.parts} == {a, b}
    assert repr(a) in repr(both)
    assert repr(b) in repr(both)
    for name, kind in (("blocks", BlockTarget), ("histogram", HistogramTarget)):
        if fitting := [one for one in (a, b) if isinstance(one.each_frame(1)[0], kind)]:
            assert getattr(both, name) in fitting
        else:
            with pytest.raises(AttributeError, match="its parts"):
                getattr(both, name)
    for name in ("w_ref", "delta"):
        with pytest.raises(AttributeError, match="its parts"):
            getattr(both, name)
    assert {*both.narrowed(0.5).parts} == {a.narrowed(0.5), b.narrowed(0.5)}
    if not both.is_clip:
        between = ClipTarget({0: both, -1: b & a}).each_frame(3)[1]
        torch.testing.assert_close(measure(X, between).E_block, measure(X, both).E_block)
    assert len(both.plot().axes[0].child_axes) == 2


def check_corrections(a, b, both):
    x = X.expand(2, -1, -1, -1)
    assert measure(project(x, both), both).in_band.all()
    assert torch.allclose(project(REFERENCE, both), REFERENCE, atol=1e-6)
    if a.has_correction and b.has_correction:
        assert measure(enforce(x, both, exact=True), both).in_band.all()
        assert measure(enforce(X, both, out="one.png", exact=True), both).in_band.all()
        return
    with pytest.warns(VDeltaWarning, match="no last correction"):
        y = enforce(torch.cat([X, X.flip(1)]), both & FeatureTarget(hues, [8, 1, 1]))
    assert all(measure(y, one).in_band.all() for one in (a, b) if one.has_correction)


def check_a_run(a, b, both):
    pipe, callback, errors = gaussian_pipeline(24), VDeltaCallback(both), {}
    for mode in ("observe", "signal"):
        with constrain(pipe, both, mode=mode, callback=callback) as log:
            images = pipe(1, seeded(), 4, "np").images
        errors[mode] = log.rows[-1]["E_block_before"]  # before any last correction
    assert errors["signal"] < errors["observe"]
    assert all(measure(images, one).in_band.all() for one in (a, b) if one.has_correction)
    assert callback.log.rows[-1]["E_block_after"] == log.rows[-1]["E_block_after"]
    assert log._record.aim.bound == pytest.approx(a._error_bound() + b._error_bound())


def check_files_and_commands(both, capsys):
    both.save("both.json")
    assert Target.load("both.json") == type(both.parts[0]).load("both.json") == both
    wrapped = VDeltaScheduler.wrap(gaussian_pipeline().scheduler, both)
    loaded = type(wrapped).from_config(json.loads(wrapped.to_json_string()))
    assert loaded._vdelta_options.target == both
    assert sorted(repr(loaded)) == sorted(repr(wrapped))  # JSON sorts a kind's attributes

    Image.fromarray((X[0] * 255).round().byte().permute(1, 2, 0).numpy()).save("x.png")
    assert vdelta("score x.png --target both.json --json --check") == 1
    scored, expected = json.loads(capsys.readouterr().out)["set"], measure("x.png", both)
    for name in ("V_delta", "E_block", "max_deviation"):
        assert scored[name] == pytest.approx(getattr(expected, name).item(), abs=1e-5)
        assert scored["pooled"][name] == pytest.approx(scored[name], abs=1e-5)
    assert vdelta("enforce x.png --target both.json --exact --out fixed.png") == 0
    assert vdelta("score fixed.png --target both.json --check") == 0
    assert vdelta("target --target both.json --out copy.json") == 0
    assert Target.load("copy.json") == both


@pytest.mark.parametrize("names", [*combinations_with_replacement(KINDS, 2)], ids=" & ".join)
@pytest.mark.filterwarnings("ignore:FeatureTarget has no last correction")
@may_be_forced
def test_every_pair(names, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    a, b = (KINDS[name] for name in names)
    for check in (check_numbers, check_attributes, check_corrections, check_a_run):
        check(a, b, a & b)
    if "feature" in names:
        with pytest.raises(ValueError, match="FeatureTarget cannot be saved"):
            (a & b).save("both.json")
    else:
        check_files_and_commands(a & b, capsys)


@may_be_forced
def test_all_kinds_at_once_are_generated_and_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    a, b, c, d = (KINDS[name] for name in ("grid", "regions", "histogram", "finer"))
    (a & b & c & d).save("all.json")
    assert vdelta("target --target all.json --preview preview.png") == 0
    assert vdelta("generate --target all.json --count 1 --steps 4 --out o --sheet sheet.png") == 0
    assert vdelta("score o --target all.json --check --heatmap map.png") == 0
    assert Image.open("map.png").width == 4 * 550


def test_targets_on_latents():
    z, other = (torch.randn(1, 4, 12, 12, generator=seeded(seed)) for seed in (0, 1))
    both = BlockTarget.from_latents(z, (2, 2), 0.003) & BlockTarget.from_latents(z, (4, 4), 0.003)
    assert not measure(other, both).in_band.any()
    assert measure(enforce(other, both), both).in_band.all()
    wanted = torch.cat([part.w_ref.flatten() for part in both.parts])
    torch.testing.assert_close(shares(z, both)[0], wanted.float())


@pytest.mark.parametrize("mode", ["signal", "sample"])
@pytest.mark.parametrize("company", ["joined", "listed"])
@pytest.mark.filterwarnings("ignore::diffusers_vdelta.VDeltaWarning")
def test_a_target_stops_steering_at_its_own_level_in_any_company(company, mode):
    early, loose = Early([0.8, 0.2], 0.001), BlockTarget.from_masses([[1], [1]], 0.4)

    def steps_that_steer(target):
        with constrain(pipe := gaussian_pipeline(8), target, mode=mode) as log:
            pipe(2, seeded(), 20)
        rows = (row for row in log if row["image"] == 0)
        return [r["step"] for r in rows if r["V_delta_after"] < 0.99 * r["V_delta_before"]]

    alone = steps_that_steer(early)
    assert 5 < alone[-1] < 16
    assert steps_that_steer(early & loose if company == "joined" else [early, loose]) == alone


def test_a_pickle_may_name_the_module_that_joint_targets_were_in():
    named = pickle.loads(b"cdiffusers_vdelta._targets.joint.target\nJointTarget\n.")
    assert named is type(KINDS["grid"] & KINDS["own"])
