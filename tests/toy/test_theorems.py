"""The paper's claims, on the package's own projection and metrics."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from diffusers_vdelta import BlockTarget, measure, project
from diffusers_vdelta.toy import block_image, blur_within_blocks

SIDE, TARGET = 6, BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)
LABELS = np.kron([[0, 1], [2, 3]], np.ones((3, 3), int)).flatten()


def random_kernel(rng):
    """A mixture of permutations within blocks: block-preserving, and it keeps the uniform."""
    kernel = np.zeros((SIDE**2, SIDE**2))
    for weight in rng.dirichlet([3, 0.3, 0.3]):
        for j in range(4):
            pixels = np.flatnonzero(j == LABELS)
            kernel[pixels, rng.permutation(pixels)] += weight
    return kernel


def potential(p):
    return measure(p.reshape(SIDE, SIDE), TARGET).V.item()


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_v_never_rises_under_time_dependent_kernels(seed):
    rng = np.random.default_rng(seed)
    states = [rng.dirichlet(np.full(SIDE**2, 0.3))]
    for _ in range(20):
        states.append(states[-1] @ random_kernel(rng))
    values = [potential(p) for p in states]
    assert all(later <= earlier + 1e-14 for earlier, later in pairwise(values))
    assert values[-1] < values[0] / 10


def test_theorem_1_fails_for_a_leaky_kernel():
    p = block_image(SIDE, (2, 2))
    leaked = blur_within_blocks(p, (1, 1), 1.0)  # it keeps the uniform, but crosses the borders
    assert potential(p.numpy()) < 1e-14
    assert potential(leaked.numpy()) > 0.01


@pytest.mark.parametrize("delta", [0.001, 0.01, 0.05])
def test_e_block_is_at_most_m_delta_and_can_reach_it(delta):
    target = BlockTarget.from_masses(np.ones((4, 4)), delta)
    p = torch.rand(50, 1, 8, 8, generator=torch.Generator().manual_seed(0)).double() ** 8
    assert measure(project(p, target), target).E_block.max() <= 16 * delta + 1e-12
    worst = measure(project(block_image(8), target), target).E_block.item()
    assert worst == pytest.approx(16 * delta)


def test_theorem_2_v_delta_before_the_projection_is_of_order_delta_squared():
    data, deltas, values = block_image(32, pattern="random"), [1e-5, 3e-6, 1e-6], []
    for delta in deltas:
        target = BlockTarget.from_image(data, delta=delta)
        p = project(torch.ones_like(data), target)
        for _ in range(5):  # a kernel that moves a share 100δ of the mass anywhere
            leaked = torch.lerp(p, p.mean(), 100 * delta)
            p = project(leaked, target)
        values.append(measure(leaked, target).V_delta.item())
    assert np.polyfit(np.log(deltas), np.log(values), 1)[0] == pytest.approx(2, abs=0.1)
