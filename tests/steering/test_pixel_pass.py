"""The pixel pass on videos: pinned frames, chunks and black frames."""

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    ClipTarget,
    VDeltaLog,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._steering.pixel_pass import pixel_pass
from tests.support import photo
from tests.targets.clip.test_target import KINDS, drifting, each_kind


@each_kind
@pytest.mark.parametrize("window", [1, 4])
def test_pinned_frames_stay_and_chunks_change_nothing(kind, window, monkeypatch):
    clip, free = drifting(5), torch.tensor([0.0, 1, 1, 1, 1]).view(5, 1, 1, 1)
    clip[0] += 1
    target = ClipTarget(KINDS[kind](photo()), window)
    whole = pixel_pass(clip[None], target, VDeltaLog(), free)[0]
    assert np.array_equal(whole[0], clip[0])
    assert measure(whole, target).in_band[1:].all()
    monkeypatch.setattr("diffusers_vdelta._targets.frames._CHUNK_PIXELS", 2 * 48 * 48)
    frames = pixel_pass([[Image.fromarray(frame) for frame in clip]], target, VDeltaLog(), free)[0]
    assert np.abs(np.stack(frames) - whole.astype(int)).max() <= 1
    if kind == "blocks":
        given = clip.copy()
        assert not np.shares_memory(enforce(given, target), given) and np.array_equal(given, clip)
        assert np.array_equal(pixel_pass(given[None], target, VDeltaLog(), free)[0], frames)
        assert np.array_equal(given, frames)


def test_black_frames_are_reported_unless_a_fade_asks_for_them():
    clip = np.stack([photo(), 0 * photo()])[None]
    lit, dark = KINDS["histogram"](photo()), KINDS["histogram"](0 * photo())
    assert np.array_equal(pixel_pass(clip, ClipTarget({0: lit, 1: dark}), VDeltaLog()), clip)
    with pytest.warns(VDeltaWarning, match="image 1 all black"):
        assert np.array_equal(pixel_pass(clip, ClipTarget(lit), VDeltaLog()), clip)
