"""Fitting a long clip in segments."""

import numpy as np

from diffusers_vdelta import (
    ClipTarget,
    enforce,
)
from diffusers_vdelta._targets.clip import sample
from tests.files.clips import to_bytes
from tests.support import photo
from tests.targets.clip.test_correction import KINDS, STILL, may_stop_short


@may_stop_short
def test_a_new_scene_is_not_painted_in_the_colours_of_the_reference(monkeypatch):
    monkeypatch.setattr(sample, "_SEGMENT", 8)  # the second segment never sees the reference
    truth = np.stack([STILL] * 6 + [photo(48, 5) // 3 + np.uint8([20, 60, 130])] * 34).astype(float)
    result = enforce(to_bytes(truth * [1.06, 1, 0.94]), ClipTarget(KINDS["histogram"](STILL)))
    assert np.abs(result - truth).mean((1, 2, 3)).max() < 4.5
