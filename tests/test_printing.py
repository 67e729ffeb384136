"""What is printed of a target, a log or a wrapped scheduler tells it from one that differs."""

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    FeatureTarget,
    HistogramTarget,
    Target,
    VDeltaCallback,
    VDeltaLog,
    VDeltaScheduler,
    constrain,
)
from tests import tiny
from tests.support import gaussian_pipeline, may_be_forced, photo, seeded

SKY = BlockTarget.from_masses([[3], [1]], 0.02, brightness=0.5)


class Own(Target):
    def statistics(self, x):
        return x.mean((2, 3))


def hues(x):
    return x.mean((2, 3))


def targets():
    late = np.ones((4, 4))
    late[3, 2:] = 0.5, 1.5  # beyond the numbers that are shown
    return [
        SKY,
        BlockTarget.from_masses([[1], [3]], 0.02, brightness=0.5),
        BlockTarget.from_masses([[3], [1]], 0.02, brightness=0.2),
        *(BlockTarget.from_masses([[3], [1]], delta) for delta in ("5%", "20%")),
        *(BlockTarget.from_masses(grid) for grid in (late, late[:, ::-1])),
        *(BlockTarget.from_masses([1, 2], blocks=np.tri(8, k=k, dtype=int)) for k in (0, 1)),
        *(HistogramTarget.from_image(photo(seed=seed)) for seed in (0, 1)),
        *(HistogramTarget.from_image(photo(), ignore=np.tri(48, k=k, dtype=bool)) for k in (0, 1)),
        *(FeatureTarget(hues, [1, 2, 3], delta) for delta in (0.1, 0.2)),
        *(Own(torch.eye(9)[i]) for i in (7, 8)),
        *(ClipTarget(SKY, window) for window in (1, 2)),
        SKY & Own([1, 0]),
    ]


def test_targets():
    texts = [*map(repr, targets())]
    assert len({*texts}) == len(texts)
    assert texts == [*map(repr, targets())]
    assert max(map(len, texts)) < 200
    assert texts[0].startswith(
        "BlockTarget(blocks=(2, 1), w_ref=[0.75, 0.25], delta=0.02, channels='mean', "
        "exposure='match', brightness=0.5, id="
    )


@may_be_forced
def test_logs():
    pipe, callback = gaussian_pipeline(8), VDeltaCallback()
    with constrain(pipe, SKY, callback=callback) as log:
        pipe(2, seeded(), 3)
    start = np.mean([row["V_delta_before"] for row in log.rows[:2]])
    assert repr(log).startswith(f"VDeltaLog(steps=3, images=2, V_delta={start:.3g} -> 0, E_block=")
    assert repr(log).endswith(f"target={SKY!r})")
    assert repr(log) in repr(callback)
    assert repr(VDeltaLog()) == "VDeltaLog(empty)"


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({}, ""),
        ({"guide": True, "renoise": 0}, ", renoise=0, guide=True"),
        ({"steps": (0, 2), "latent_size": (4, 4)}, ", steps=(0, 2), latent_size=(4, 4)"),
        ({"vae": tiny.vae(), "vae_calls": 3}, ", vae='AutoencoderKL', vae_calls=3"),
        ({"callback": VDeltaCallback()}, ", callback='VDeltaCallback'"),
    ],
)
def test_a_wrapped_scheduler_shows_the_options_that_were_given(options, shown):
    wrapped = VDeltaScheduler.wrap(DDIMScheduler(), SKY, **options)
    assert repr(wrapped) == f"VDeltaDDIMScheduler({SKY!r}, mode='signal'{shown})"


def test_and_what_its_config_changes():
    wrapped = VDeltaScheduler.wrap(DDPMScheduler(clip_sample=False), [SKY, None], "observe")
    assert repr(wrapped).endswith(", None), mode='observe', clip_sample=False)")
