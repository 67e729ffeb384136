"""Steps in colour where clips were joined."""

import numpy as np
import pytest
import torch

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, enforce, measure
from diffusers_vdelta._targets.clip.joins import find_joins
from diffusers_vdelta._targets.lazy_frames import LazyFrames
from tests.io.clips import scene, to_bytes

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


@pytest.mark.parametrize("event", ["motion", "flash", "a thing appears", "cut"])
def test_what_is_no_join_is_left_alone(event):
    video = VIEWS.copy()
    if event == "flash":
        video[10] += 15
    elif event == "a thing appears":
        video[10:, :12, :12] = 250
    elif event == "cut":
        video[10:] = video[10:, ::-1, ::-1] * 0.8
    frames = LazyFrames.of(torch.tensor(video / 255).permute(0, 3, 1, 2))
    assert find_joins(frames, 5) is None
