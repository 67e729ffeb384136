"""A step waits for the device no more often than it did in version 0.1.0."""

import numpy as np
import pytest
import torch

from diffusers_vdelta import constrain
from tests.devices import models
from tests.devices.test_interface import CLIPS, TARGETS
from tests.simulated_device import SimulatedDevice
from tests.support import may_be_forced

# Beyond the stock pipeline's, in a warm run of six steps: the first, any in between, the last.
MOST = {
    ("pixels", "blocks"): (0, 0, 12),
    ("pixels", "regions"): (0, 0, 12),
    ("pixels", "both"): (10, 0, 174),
    ("latents", "blocks"): (7, 1, 3),
    ("latents", "histogram"): (17, 1, 9),
    ("inpainting", "each channel"): (8, 1, 3),
    ("video", "clip"): (17, 1, 3),
}


def waits(kind, name):
    with SimulatedDevice() as sim:
        pipe, call = models.build(getattr(models, kind), "cuda", torch.float16)

        def count():
            seen = [sim.waits]
            call(
                num_inference_steps=6, callback_on_step_end=lambda *_: seen.append(sim.waits) or {}
            )
            return np.diff(seen)

        stock = count()
        with constrain(pipe, (TARGETS | CLIPS)[name]):
            count()
            first, *between, last = (count() - stock).tolist()
    return first, max(between), last


@pytest.mark.parametrize(("kind", "name"), MOST)
@may_be_forced
def test_a_step_waits_no_more_often(kind, name):
    found = waits(kind, name)
    assert all(np.less_equal(found, MOST[kind, name])), found
