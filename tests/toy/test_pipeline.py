import functools

import numpy as np
import pytest
import torch

from diffusers_vdelta import BlockTarget, VDeltaScheduler, measure
from diffusers_vdelta.toy import ToyPipeline, ToyScheduler, block_image, compare
from tests.support import quiet, seeded

# V, V_δ, E_block and E_pix of the paper's Figure 2, as its appendix program computes them.
FIGURE_2 = {
    ("checkerboard", "base", 0): (0.1917819005, 0.2602204666, 0.7955240201, 0.2407145242),
    ("checkerboard", "base", 1): (0.0665528890, 0.2212661052, 0.7419542014, 0.1692693690),
    ("checkerboard", "base", 10): (0.0045285883, 0.0455148772, 0.4087274245, 0.0441949410),
    ("checkerboard", "base", 25): (0.0098595834, 0.0010043132, 0.1923471367, 0.0137011887),
    ("checkerboard", "base", 40): (0.0147841450, 0.0000000818, 0.1231426502, 0.0100900606),
    ("checkerboard", "proj", 0): (0.1917819005, 0.2602204666, 0.7955240201, 0.2407145242),
    ("checkerboard", "proj", 1): (0.0667407541, 0.0000000000, 0.1600000000, 0.0509672487),
    ("checkerboard", "proj", 10): (0.0135475921, 0.0000000000, 0.1401488914, 0.0108169346),
    ("checkerboard", "proj", 25): (0.0163468175, 0.0000000000, 0.1064155409, 0.0093529352),
    ("checkerboard", "proj", 40): (0.0181220762, 0.0000000000, 0.0913973627, 0.0093662030),
    ("random", "base", 0): (0.1917819005, 0.1056487851, 0.4439295355, 0.1541485621),
    ("random", "base", 1): (0.0665170953, 0.0799979529, 0.4122708149, 0.0909394854),
    ("random", "base", 10): (0.0035182429, 0.0104330332, 0.2442370233, 0.0215416005),
    ("random", "base", 25): (0.0042910313, 0.0003323202, 0.1237655395, 0.0065803944),
    ("random", "base", 40): (0.0057188637, 0.0000000000, 0.0730303292, 0.0037914310),
    ("random", "proj", 0): (0.1917819005, 0.1056487851, 0.4439295355, 0.1541485621),
    ("random", "proj", 1): (0.0666199352, 0.0000000001, 0.1386107899, 0.0428158478),
    ("random", "proj", 10): (0.0060020665, 0.0000000000, 0.0994052270, 0.0054180026),
    ("random", "proj", 25): (0.0058705926, 0.0000000000, 0.0620399677, 0.0032586032),
    ("random", "proj", 40): (0.0065046118, 0.0000000000, 0.0457971645, 0.0030150892),
}


@functools.cache
def default_runs(pattern):
    pipe = quiet(ToyPipeline(ToyScheduler(), pattern=pattern))
    return compare(pipe, np.random.default_rng(0).random((128, 128)))


@pytest.mark.parametrize(("pattern", "run", "step"), FIGURE_2)
def test_meets_the_papers_curves(pattern, run, step):
    values = [curve[step] for curve in default_runs(pattern)[run].curves.values()]
    assert values == pytest.approx(FIGURE_2[pattern, run, step], abs=1e-8, rel=0)


def test_patterns():
    assert block_image(4, (2, 1))[:, 0].tolist() == [0.9, 0.9, 0.1, 0.1]
    assert block_image(8, pattern="bernoulli").unique().tolist() == [0, 1]
    assert all(block_image(1, (1, 1), "bernoulli", seed) == 1 for seed in range(8))


def test_is_a_diffusers_pipeline(tmp_path):
    pipe = quiet(ToyPipeline(ToyScheduler(beta=0.1), 12, 2, 3, "random"))
    target = BlockTarget.from_image(pipe.data, (2, 3), 0.001)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, mode="sample")
    both = pipe(2, [seeded(0), seeded(1)], 3, output_type="latent").images
    assert measure(both, target).in_band.all()
    assert pipe(2, num_inference_steps=1, output_type="np").images.shape == (2, 12, 12, 1)
    assert pipe(num_inference_steps=1, return_dict=False)[0][0].size == (12, 12)

    pipe.save_pretrained(tmp_path)
    loaded = quiet(ToyPipeline.from_pretrained(tmp_path))
    assert torch.allclose(
        loaded(1, seeded(1), 3, output_type="latent").images, both[1:], atol=1e-15
    )
