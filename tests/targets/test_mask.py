import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    enforce,
    measure,
)
from tests.support import (
    block_shares,
    may_be_forced,
    picture,
)

HOLE = torch.zeros(64, 64, dtype=torch.bool)
HOLE[9:49, 15:50] = True  # four whole blocks, parts of others, and a sliver of some


@pytest.mark.parametrize("blocks", [(4, 4), np.kron(np.arange(16).reshape(4, 4), np.ones((4, 4)))])
@pytest.mark.parametrize("channels", ["mean", "each"])
def test_ignored_pixels_are_not_measured_and_are_corrected_without_an_edge(blocks, channels):
    source = picture(64)
    target = BlockTarget.from_image(
        source.masked_fill(HOLE, 1), blocks, 0.001, channels, ignore=HOLE
    )
    assert target == BlockTarget.from_image(source, blocks, 0.001, channels, ignore=HOLE)
    edited = source.masked_fill(HOLE, 0.3)
    assert torch.equal(enforce(edited, target), edited)
    assert measure(edited, target).V == measure(source, target).V
    assert measure(edited.repeat_interleave(2, 2).repeat_interleave(2, 3), target).in_band
    restored = enforce(0.8 * edited, target)
    assert measure(restored, target).in_band
    assert (restored - edited).abs().mean() < 0.01
    gain = (restored / edited).log()
    assert (gain[..., 12:46, 15] - gain[..., 12:46, 18]).abs().max() < 0.01


def test_a_tight_band_is_met_in_8_bits_around_a_mask():
    reference, x = ((picture(64, seed=seed) * 255).to(torch.uint8) for seed in (0, 1))
    target = BlockTarget.from_image(reference, delta=3e-6, ignore=HOLE)
    kept = [block_shares(y * ~HOLE) for y in (enforce(x, target), reference)]
    assert (kept[0] - kept[1]).abs().max() <= 3.5e-6


@may_be_forced
def test_masks_may_differ_in_a_batch_and_come_in_any_type():
    source = picture(64)
    masks = [Image.fromarray(HOLE.numpy()), (~HOLE).numpy().astype(np.uint8)]
    targets = [BlockTarget.from_image(source, ignore=mask) for mask in masks]
    x = source.masked_fill(HOLE, 0).repeat(2, 1, 1, 1)
    assert measure(x, targets).in_band.tolist() == [True, False]
    assert measure(enforce(x, targets), targets).in_band.all()
