import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from diffusers_vdelta import BlockTarget, measure, project
from diffusers_vdelta.toy import block_image, blur_within_blocks, bridge, project_each_step


def test_a_generic_solver_over_all_paths_finds_the_same_optimum():
    """Five pixels in three blocks, and two steps: 125 paths, with no Markov form assumed."""
    start, delta = np.array([0.5, 0.05, 0.1, 0.05, 0.3]), 0.04
    blur = gaussian_filter1d(np.eye(5), 1.2)
    reference = np.einsum("a,ab,bc->abc", start, blur, blur).ravel()
    at = [np.eye(5)[:, pixels.ravel()] for pixels in np.indices((5, 5, 5))]
    blocks = np.eye(3)[:, [0, 1, 1, 2, 2]]
    masses, w_ref = np.vstack([blocks @ at[1], blocks @ at[2]]), np.tile(blocks @ start, 2)
    sides, bounds = np.vstack([masses, -masses]), np.concatenate([delta - w_ref, delta + w_ref])
    best = minimize(
        lambda p: (p @ np.log(p / reference), np.log(p / reference) + 1),
        reference,
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * 125,
        constraints=[
            {"type": "eq", "fun": lambda p: at[0] @ p - start, "jac": lambda _: at[0]},
            {"type": "ineq", "fun": lambda p: sides @ p + bounds, "jac": lambda _: sides},
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    path = bridge(start[None], (1, 3), delta, 1.2, 2, tolerance=1e-10)
    assert best.fun > 0.1
    assert path.costs.sum().item() == pytest.approx(best.fun, abs=1e-7)
    np.testing.assert_allclose(path.states[:, 0], [one @ best.x for one in at], atol=1e-5)


def test_both_paths_stay_in_the_band_and_the_bridge_costs_less():
    data, problem = block_image(12, (2, 3), "random"), ((2, 3), 0.02, 1.5, 4)
    target = BlockTarget.from_image(data, (2, 3), 0.02)
    best, stepwise = bridge(data, *problem), project_each_step(data, *problem)
    for path in (best, stepwise):
        assert measure(path.states[:, None], target).max_deviation.max() < 0.02 + 1e-8
    assert 0 < best.costs.sum() < 0.95 * stepwise.costs.sum()
    blurred = blur_within_blocks(stepwise.states[:-1], (1, 1), 1.5)[:, None]
    assert torch.allclose(project(blurred, target)[:, 0], stepwise.states[1:], atol=1e-8)
    assert torch.allclose(measure(blurred, target).V_delta, stepwise.V_delta)


def test_a_wide_band_costs_nothing():
    assert bridge(block_image(8), delta=1).costs.abs().max() < 1e-12


@pytest.mark.parametrize("solver", [bridge, project_each_step])
def test_errors(solver):
    with pytest.raises(RuntimeError, match="After 2 sweeps"):
        solver(block_image(16), max_sweeps=2)
    with pytest.raises(ValueError, match="non-negative"):
        solver(-block_image(16))
