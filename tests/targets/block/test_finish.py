import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from benchmarks.fashion import seam_ratio
from diffusers_vdelta import BlockTarget, VDeltaWarning, enforce, measure, project
from tests.support import may_be_forced, picture, seeded, to_tensor, worst_block


def hard_image(rng, channels):
    """Black, white, dim, flat and noisy blocks side by side."""
    level, noise = rng.choice([0, 0.004, 0.3, 0.98, 1], (4, 4)), rng.choice([0, 0.01, 0.5], (4, 4))
    level[rng.integers(4), rng.integers(4)] = 1
    cell = np.ones((7, 9))
    x = np.kron(level, cell) + np.kron(noise, cell) * rng.normal(size=(1, channels, 28, 36))
    return torch.tensor(x).clamp(0, 1)


@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 3]),
    st.sampled_from([torch.uint8, torch.bfloat16, torch.float16, torch.float32, torch.float64]),
    st.sampled_from(["match", "free"]),
    st.sampled_from([3e-4, 2e-3, 0.02]),
)
@may_be_forced
def test_any_image_ends_in_range_and_in_the_band(seed, channels, dtype, exposure, delta):
    rng = np.random.default_rng(seed)
    target = BlockTarget.from_image(hard_image(rng, channels), delta=delta, exposure=exposure)
    x = torch.cat([hard_image(rng, channels), torch.zeros(1, channels, 28, 36)])
    x = (x * 255).round().to(dtype) if dtype == torch.uint8 else x.to(dtype)
    y = enforce(x, target)
    assert (y.dtype, y.shape) == (dtype, x.shape)
    assert torch.equal(enforce(y, target), y)
    y = y / 255 if dtype == torch.uint8 else y.float()
    assert 0 <= y.min() <= y.max() <= 1
    assert worst_block(y, target) <= 1
    assert worst_block((y * 255).round(), target) <= 1


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_pil_images_come_back_as_such(mode):
    target = BlockTarget.from_image(picture(), delta=0.001)
    image = Image.new(mode, (32, 48), "grey")
    result = enforce(image, target)
    assert (result.mode, result.size) == (mode, image.size)
    assert worst_block([result.convert("RGB")], target) <= 1
    assert [one.size for one in enforce([image, image.resize((20, 20))], target)] == [
        (32, 48),
        (20, 20),
    ]


def test_arrays_keep_their_axes():
    target = BlockTarget.from_image(picture())
    x = np.full((2, 16, 24, 3), 100, np.uint8)
    assert worst_block(enforce(x, target), target) <= 1
    assert enforce(x[0].transpose(2, 0, 1), target).shape == (3, 16, 24)
    assert enforce(x[0, ..., 0] / 255, target).shape == (16, 24)


@may_be_forced
def test_exposure():
    reference, x = picture(), picture(seed=1) / 3
    matched = enforce(x, BlockTarget.from_image(reference))
    free = enforce(x, BlockTarget.from_image(reference, exposure="free"))
    assert matched.mean().item() == pytest.approx(reference.mean().item(), abs=1e-3)
    assert free.mean().item() == pytest.approx(x.mean().item(), abs=1e-3)


@may_be_forced
def test_a_free_total_gives_way_to_white():
    target = BlockTarget.from_masses([[9, 1]], delta=0.001)
    y = enforce(torch.full((1, 1, 16, 16), 0.9), target)
    assert worst_block(y, target) <= 1
    assert y[..., :8].mean() > 0.9


@pytest.mark.parametrize("size", [(64, 64), (250, 333)])
def test_leaves_no_seams_where_the_papers_rule_does(size):
    x = picture(*size, seed=1) + 0.05 * torch.rand(4, 3, *size, generator=seeded())
    target = BlockTarget.from_image(picture(), delta=0.001)
    assert seam_ratio(project(x, target)) > 2
    assert 0.9 < seam_ratio(enforce(x, target)) < 1.1


def test_delta_zero_is_met_in_8_bits_when_the_reference_is_8_bits_of_that_size():
    reference, x = ((picture(seed=seed) * 255).to(torch.uint8) for seed in (0, 1))
    target = BlockTarget.from_image(reference, delta=0)
    sums = [
        to_tensor(y).view(3, 4, 8, 4, 8).sum((0, 2, 4)) for y in (enforce(x, target), reference)
    ]
    assert torch.equal(*sums)


def test_a_band_that_8_bits_cannot_express_is_reported_and_met_in_floats():
    target = BlockTarget.from_image(picture(8), delta=1e-8)
    with pytest.warns(VDeltaWarning, match="8 bits cannot express"):
        y = enforce(picture(8, seed=1), target)
    assert measure(y, target).in_band
