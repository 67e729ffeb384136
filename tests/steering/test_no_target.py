"""None in a list of targets leaves that image alone."""

import json
import pickle
from functools import partial

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DDIMPipeline, DDIMScheduler
from PIL import Image

import diffusers_vdelta
from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaCallback,
    VDeltaScheduler,
    constrain,
    enforce,
    measure,
    project,
)
from tests import tiny
from tests.support import FIXTURES, gaussian_pipeline, may_be_forced, photo, picture, seeded

pytestmark = may_be_forced
SKY = BlockTarget.from_masses([[3], [2]], 0.01, brightness=0.5)
X = torch.cat([picture(16, seed=seed) for seed in range(2)])


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "sample"}, {"renoise": 1}, {"guide": True}, {"tries": 2}],
    ids=lambda options: str(*options),
)
@pytest.mark.parametrize("steps", [3, 12])
def test_a_pixel_model(options, steps):
    pipe = gaussian_pipeline(16, pipeline=DDIMPipeline)

    def sample():
        return pipe(2, [seeded(0), seeded(1)], 0, steps, output_type="np").images

    plain = sample()
    with constrain(pipe, [None, SKY], **options):
        images = sample()
    with constrain(pipe, SKY, **options):
        both = sample()
    assert np.array_equal(images[0], plain[0])
    assert np.abs(images[1] - both[1]).max() <= 1 / 255 < np.abs(images[1] - plain[1]).mean()


@pytest.mark.parametrize("name", ["sd", "flux", "dit", "sd_inpaint", "wan"])
@pytest.mark.filterwarnings("ignore:The pixels that may change")
def test_a_latent_model(name):
    if name == "wan" and not hasattr(diffusers, "WanPipeline"):
        pytest.skip("this release of diffusers has no Wan")
    pipe, arguments = tiny.build(name)

    def sample():
        return pipe(**arguments, generator=seeded(), output_type="np")[0]

    plain = sample()
    with constrain(pipe, [SKY, None]) as log:
        images = sample()
    assert np.array_equal(images[1], plain[1])
    assert log.rows[0]["V_delta_after"] < log.rows[0]["V_delta_before"]
    assert log.rows[-1]["E_block_before"] == log.rows[-1]["pass_change"] == 0


def test_a_list_of_nothing_but_none():
    pipe = gaussian_pipeline(8)
    plain = pipe(2, seeded(), 3, "np").images
    with constrain(pipe, [None, None]) as log:
        assert np.array_equal(pipe(2, seeded(), 3, "np").images, plain)
    assert list(log.plot().axes[2].lines[0].get_ydata()) == [0] * 3


def test_its_rows_are_zero_and_stay_out_of_the_means():
    pipe, callback = gaussian_pipeline(16), VDeltaCallback([SKY, None])
    with constrain(pipe, [SKY, None], callback=callback) as log:
        pipe(2, seeded(), 4)
    for one in (log, callback.log, pickle.loads(pickle.dumps(log))):
        held, free = ([row["E_block_before"] for row in one if row["image"] == i] for i in (0, 1))
        assert free == [0] * 4
        assert list(one.plot().axes[2].lines[0].get_ydata()) == pytest.approx(held)
    assert callback.log.rows[-2] == log.rows[-2]
    assert log.sheet().axes[5].texts[0].get_text() == "no target"


@pytest.mark.parametrize("target", [SKY, HistogramTarget.from_image(photo(), 4, 0.05) & SKY])
def test_finished_pictures(target):
    for act in (partial(enforce, exact=True), project):
        y = act(X, [None, target])
        assert torch.equal(y[0], X[0])
        assert torch.equal(y[1], act(X[1:], target)[0])
    assert measure(X, [None, target]).in_band.tolist() == [True, False]


def test_clips_files_and_latents(tmp_path):
    clips = enforce(torch.stack([X, X]), [ClipTarget(SKY, 2), None])
    assert (torch.equal(clips[0], X), torch.equal(clips[1], X)) == (False, True)

    outs = enforce([photo(), photo()], [None, SKY], out=[tmp_path / "a.png", tmp_path / "b.png"])
    assert [np.array_equal(Image.open(out), photo()) for out in outs] == [True, False]

    z = torch.randn(3, 4, 8, 8, generator=seeded())
    target = BlockTarget.from_latents(z[2], delta=0.002)
    for given in (z[:2], [*z[:2]]):
        free, held = enforce(given, [None, target])
        assert torch.equal(free, z[0])
        assert measure(held, target).in_band.all()


def test_it_is_saved_as_version_4(tmp_path):
    target = BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)
    wrapped = VDeltaScheduler.wrap(DDIMScheduler(), [target, None])
    wrapped.save_pretrained(tmp_path)
    folders = (tmp_path, FIXTURES / "scheduler_v4")
    new, stored = (json.loads((one / "scheduler_config.json").read_text()) for one in folders)
    assert new["_vdelta"] == stored["_vdelta"]
    assert (stored["_vdelta"]["version"], stored["_vdelta"]["target"][1]) == (4, None)
    loaded = diffusers_vdelta.VDeltaDDIMScheduler.from_pretrained(FIXTURES / "scheduler_v4")
    assert loaded._vdelta_options.target == (target, None)


def test_none_alone_is_no_target():
    with pytest.raises(TypeError, match="a list with one or None for each image"):
        enforce(X, None)
