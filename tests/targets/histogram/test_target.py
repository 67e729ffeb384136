import copy
import json
import pickle

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from matplotlib.figure import Figure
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
