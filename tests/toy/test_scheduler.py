import json

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from diffusers_vdelta import BlockTarget, measure
from diffusers_vdelta.toy import ToyPipeline, ToyScheduler, block_image, blur_within_blocks, compare
from tests.support import quiet, seeded


@pytest.mark.parametrize("sigma", [0, 0.5, 6])
def test_forward_blur_is_a_mirrored_gaussian_that_keeps_block_means(sigma):
    x = torch.rand(11, 9, generator=seeded(), dtype=torch.float64)
    y = blur_within_blocks(x, (2, 3), sigma)
    np.testing.assert_allclose(y[5:, 3:6], gaussian_filter(x[5:, 3:6], sigma), atol=1e-14)
    assert measure(y, BlockTarget.from_image(x, (2, 3), 0)).E_block < 1e-14


def test_the_unsharp_kernel_sharpens_and_stays_a_distribution():
    data = block_image(16, pattern="bernoulli")
    blurred = blur_within_blocks(data, (1, 1), 0.5)
    pipe = quiet(ToyPipeline(ToyScheduler("unsharp", noise=1e-3), 16, pattern="bernoulli"))
    run = compare(pipe, blurred, steps=5)["base"]
    assert run.curves["E_pix"][-1] < run.curves["E_pix"][0] / 2
    assert run.states[5].min() > 0
    assert run.states[5].sum().item() == pytest.approx(1)
    assert not torch.equal(run.states[5], compare(pipe, blurred, steps=5, seed=1)["base"].states[5])


def test_a_saved_pipeline_names_the_module_that_earlier_releases_named(tmp_path):
    ToyPipeline(ToyScheduler(), 4).save_pretrained(tmp_path)
    saved = json.loads((tmp_path / "model_index.json").read_text())
    assert saved["scheduler"] == ["diffusers_vdelta.toy._scheduler", "ToyScheduler"]
