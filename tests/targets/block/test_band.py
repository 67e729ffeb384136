import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import rel_entr

from diffusers_vdelta import (
    BlockTarget,
    _projection,
    enforce,
    measure,
    optimal_masses,
    project,
)
from diffusers_vdelta._projection import solve, solve_quickly
from tests.support import (
    block_shares,
    may_be_forced,
    picture,
    seeded,
)


@st.composite
def cases(draw):
    """An image, the label of each pixel, and a target on those blocks."""
    height, width = draw(st.integers(5, 20)), draw(st.integers(5, 20))
    rows, columns = draw(st.integers(1, 5)), draw(st.integers(1, 5))
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    row, column = (
        np.repeat(np.arange(k), np.diff(np.arange(k + 1) * n // k))
        for k, n in ((rows, height), (columns, width))
    )
    labels = row[:, None] * columns + column
    scale = rng.choice([0, 1e-30, 1e-8, 1, 1, 1], rows * columns)
    scale[0] = 1
    masses, delta = rng.random((rows, columns)), draw(st.sampled_from([0, 1e-3, 0.02]))
    if draw(st.booleans()):
        labels = rng.permutation(labels.flatten()).reshape(labels.shape)
        target = BlockTarget.from_masses(masses.flatten(), delta, blocks=labels)
    else:
        target = BlockTarget.from_masses(masses, delta)
    return (0.1 + rng.random(labels.shape)) * scale[labels], labels, target


def shares(p, labels):
    return np.bincount(labels.flatten(), p.flatten()) / p.sum()


@given(cases())
def test_projection_keeps_total_and_shape_and_meets_the_optimal_masses(case):
    p, labels, target = case
    q, w = project(p, target), shares(p, labels)
    w_star = optimal_masses(w, target.w_ref.flatten(), target.delta)
    assert q.sum() == pytest.approx(p.sum(), rel=1e-12)
    np.testing.assert_allclose(shares(q, labels), w_star, atol=1e-12)
    np.testing.assert_allclose(project(q, target), q, atol=1e-10)
    for j in range(len(w)):
        inside = q[labels == j] / (p[labels == j] if w[j] else 1)  # an empty block fills evenly
        np.testing.assert_allclose(inside, inside[0], rtol=1e-12)


@given(cases())
def test_metrics_are_the_divergences_that_define_them(case):
    p, labels, target = case
    p = p / p.sum()
    w, q, metrics = shares(p, labels), project(p, target), measure(p, target)
    flat = (w / np.bincount(labels.flatten()))[labels]
    deviation = np.abs(w - target.w_ref.flatten().numpy())
    assert metrics.V.item() == pytest.approx(rel_entr(p, flat).sum(), abs=1e-10)
    assert 0 <= metrics.V_delta.item() == pytest.approx(rel_entr(p, q).sum(), abs=1e-10)
    assert metrics.E_block.item() == pytest.approx(deviation.sum())
    assert metrics.max_deviation.item() == pytest.approx(deviation.max())
    assert metrics.in_band.item() == (deviation.max() <= target.delta + 1e-9)
    after = measure(q, target)
    assert after.V_delta == 0
    assert after.in_band
    assert after.E_block <= len(w) * target.delta + 1e-12


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_keeps_the_type_and_scales_the_channels_alike(dtype):
    p, target = torch.rand(2, 3, 8, 12, generator=seeded()), BlockTarget.from_image(picture())
    q = project(p.to(dtype), target)
    assert (q.dtype, q.shape) == (dtype, p.shape)
    assert (block_shares(q) - target.w_ref).abs().max() < target.delta + 1e-3
    assert torch.allclose(q[:, 0] * p[:, 1], q[:, 1] * p[:, 0], atol=0.02)


def test_images_may_have_targets_of_different_kinds():
    p = torch.rand(3, 3, 12, 12, generator=seeded())
    targets = [
        BlockTarget.from_image(picture(seed=1)),
        BlockTarget.from_image(picture(seed=2), (2, 3), channels="each"),
        BlockTarget.from_image(picture(seed=3), delta=0),
    ]
    alone = torch.cat([project(x[None], target) for x, target in zip(p, targets, strict=True)])
    assert torch.allclose(project(p, targets), alone, atol=1e-6)
    assert measure(alone, targets).in_band.all()


@pytest.mark.parametrize("blocks", [(4, 4), (3, 5), torch.eye(16, dtype=torch.int64)])
def test_compiles_as_one_graph_and_runs_on_meta(blocks):
    p, target = (
        torch.rand(2, 3, 16, 16, generator=seeded()),
        BlockTarget.from_image(picture(), blocks),
    )
    compiled = torch.compile(project, fullgraph=True, backend="aot_eager", dynamic=False)
    assert torch.allclose(compiled(p, target), project(p, target), atol=1e-6)
    assert project(p.to("meta"), target).is_meta
    assert measure(p.to("meta"), target).V.is_meta


@pytest.mark.parametrize(
    ("p", "cause"),
    [
        (-torch.ones(8, 8), "negative"),
        (torch.full((8, 8), torch.nan), "NaN"),
        (torch.ones(8, 8, dtype=torch.uint8), "use enforce"),
        (torch.ones(2, 2), "more blocks than pixels"),
    ],
)
def test_bad_input(p, cause):
    with pytest.raises(ValueError, match=cause):
        project(p, BlockTarget.from_image(picture()))


def test_the_quick_solver_agrees_with_the_exact_one():
    w = torch.rand(300, 12, generator=seeded(), dtype=torch.float64) ** 8
    w[:100, :5] = 0
    w_ref = _projection.shares(
        torch.rand(300, 12, generator=seeded(1), dtype=torch.float64).round(decimals=1)
    )
    delta = torch.tensor([0, 0.001, 0.02, 0.2, 1]).repeat(60)[:, None]
    lower, upper = (w_ref - delta).clamp_min(0), w_ref + delta
    quick = solve_quickly(5 * w, 7 * lower, 7 * upper, torch.tensor(7.0))
    torch.testing.assert_close(
        quick / 7, solve(_projection.shares(w), lower, upper), atol=1e-12, rtol=0
    )


@pytest.mark.parametrize(("scale", "expected"), [(0.5, -0.05), (0.95, None), (1.17, 0.05)])
@may_be_forced
def test_a_number_gives_the_exposure_a_band(scale, expected):
    source = picture()
    y = enforce(source * scale, BlockTarget.from_image(source, exposure=0.05))
    if expected is None:
        assert torch.equal(y, source * scale)
    else:
        assert 0.9 < (y.mean() - source.mean()) / expected <= 1
