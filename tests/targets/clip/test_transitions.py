"""Steps in colour where clips were joined."""

import numpy as np
import pytest
import torch

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, enforce, measure
from diffusers_vdelta._targets.clip.transitions import find_joins
from diffusers_vdelta._targets.frames import Clip
from tests.files.clips import scene, to_bytes

VIEWS = np.stack([np.roll(scene(), shift, 1) for shift in range(20)])


@pytest.mark.parametrize(
    "target",
    [
        HistogramTarget.from_image(to_bytes(scene())),
        BlockTarget.from_image(to_bytes(scene()), (1, 1), 0, "each"),
    ],
    ids=["histogram", "blocks"],
)
def test_a_chain_comes_out_without_its_step(target):
    video = VIEWS.copy()
    video[10:] = (video[10:] - 120) * 1.06 + [128, 120, 114]
    result = enforce(to_bytes(video), ClipTarget(target, 5))
    assert measure(result, ClipTarget(target, 5)).in_band.all()
    assert np.abs(np.diff((result - VIEWS).mean((1, 2)), axis=0)).max() < 0.8


@pytest.mark.parametrize("event", ["motion", "a thing appears", "cut"])
def test_what_is_no_join_is_left_alone(event):
    video = VIEWS.copy()
    if event == "a thing appears":
        video[10:, :12, :12] = 250
    elif event == "cut":
        video[10:] = video[10:, ::-1, ::-1] * 0.8
    frames = Clip.of(torch.tensor(video / 255).permute(0, 3, 1, 2))
    joins = find_joins(frames, 5)
    if event == "cut":  # where a correction may jump
        assert joins.starts == (10,)
        assert torch.equal(joins.levelled(frames).whole(), frames.whole())
    else:
        assert joins is None


@pytest.mark.parametrize("frames", [slice(10, 11), slice(10, 12), slice(19, 20)])
@pytest.mark.parametrize("gain", [0.85, 1.15])
def test_a_flash_is_removed(frames, gain):
    video = VIEWS * (1 + np.arange(20).reshape(-1, 1, 1, 1) * [0.004, 0, -0.004])
    video[frames] *= gain
    result = enforce(to_bytes(video), ClipTarget(HistogramTarget.from_image(to_bytes(scene())), 9))
    assert np.abs(np.diff((result - VIEWS).mean((1, 2)), axis=0)).max() < 0.8
