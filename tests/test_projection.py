import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog

from diffusers_vdelta import optimal_masses

MASS = st.one_of(st.just(0.0), st.floats(0.01, 1), st.floats(-30, 0).map(lambda e: 10**e))
DELTA = st.one_of(st.just(0.0), st.floats(-6, 0).map(lambda e: 10**e))


@st.composite
def problems(draw):
    m = draw(st.integers(1, 24))
    w, w_ref = (np.array(draw(st.lists(MASS, min_size=m, max_size=m).filter(any))) for _ in "ab")
    return w / w.sum(), w_ref / w_ref.sum(), draw(DELTA)


def by_root_finding(w, w_ref, delta):
    def masses(log_scale):
        return np.clip(w * np.exp(log_scale), w_ref - delta, w_ref + delta)

    return masses(brentq(lambda s: masses(s).sum() - 1, -200, 200, xtol=1e-14))


@pytest.mark.parametrize("m", [2, 16, 1000])
@pytest.mark.parametrize("spread", [1, 30])
def test_agrees_with_root_finding(m, spread):
    rng = np.random.default_rng(m)
    w, w_ref = 10 ** -rng.uniform(0, spread, (40, m)), rng.dirichlet(np.ones(m), 40)
    w /= w.sum(1, keepdims=True)
    expected = [by_root_finding(*pair, 0.16 / m) for pair in zip(w, w_ref, strict=True)]
    np.testing.assert_allclose(optimal_masses(w, w_ref, 0.16 / m), expected, rtol=0, atol=1e-12)


@given(problems(), st.sampled_from([(torch.float64, 1e-13), (torch.float32, 1e-6)]))
def test_sums_to_one_in_the_band_and_is_idempotent(problem, precision):
    (w, w_ref, delta), (dtype, tolerance) = problem, precision
    w_star = optimal_masses(torch.tensor(w, dtype=dtype), w_ref, delta)
    assert w_star.dtype == dtype
    assert w_star.min() >= 0
    assert w_star.sum().item() == pytest.approx(1, abs=tolerance)
    assert np.abs(w_star.numpy() - w_ref).max() <= delta + tolerance
    assert torch.allclose(optimal_masses(w_star, w_ref, delta), w_star, rtol=0, atol=tolerance)


@given(problems())
def test_no_direction_within_the_band_lowers_the_kl(problem):
    w, w_ref, delta = problem
    delta = max(delta, 1e-4)
    w_star = optimal_masses(w, w_ref, delta)
    slope = -np.divide(w, w_star, out=np.zeros_like(w), where=w > 0)
    bounds = np.stack([np.maximum(w_ref - delta, 0), w_ref + delta], 1)
    best = linprog(slope, A_eq=np.ones((1, len(w))), b_eq=[1], bounds=bounds)
    assert slope @ w_star <= best.fun + 1e-7 * np.abs(slope).max()


@pytest.mark.parametrize(
    ("w", "expected"),
    [
        ([0.49, 0.49, 0.01, 0.01], [0.3, 0.3, 0.2, 0.2]),  # every block clipped: τ is not unique
        ([1, 0, 0, 0], [0.3, 0.7 / 3, 0.7 / 3, 0.7 / 3]),  # empty blocks share what is left
        ([1, 1, 1, 0], [0.8 / 3, 0.8 / 3, 0.8 / 3, 0.2]),
        ([0, 0, 0, 0], [0.25] * 4),
    ],
)
def test_known_answers(w, expected):
    np.testing.assert_allclose(optimal_masses(w, [0.25] * 4, 0.05), expected, atol=1e-15)


def test_batches_over_leading_axes_with_a_delta_for_each_block():
    w = torch.rand(2, 3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    delta = [0, 0, float("inf"), 1]
    w_star = optimal_masses(w, [0.1, 0.2, 0.3, 0.4], delta)
    assert torch.allclose(w_star[..., :2], torch.tensor([0.1, 0.2]).double())
    assert torch.allclose(w_star[..., 2] / w_star[..., 3], w[..., 2] / w[..., 3])


@pytest.mark.parametrize(
    ("w", "w_ref", "delta", "cause"),
    [
        ([1, -1], [1, 1], 0.1, "non-negative"),
        ([1, 1], [0, 0], 0.1, "all zero"),
        ([1, 1], [1, 1, 1], 0.1, "do not fit"),
        ([1, 1], [1, 1], -0.1, "negative"),
    ],
)
def test_bad_input(w, w_ref, delta, cause):
    with pytest.raises(ValueError, match=cause):
        optimal_masses(w, w_ref, delta)


def test_delta_in_percent_is_of_each_reference_share():
    w_star = optimal_masses([1, 1], [1, 3], "10%")
    assert w_star.tolist() == pytest.approx([0.275, 0.725])
