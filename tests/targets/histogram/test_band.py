import numpy as np
import pytest
import torch

from diffusers_vdelta import (
    HistogramTarget,
    measure,
    optimal_masses,
)
from diffusers_vdelta._files.images import Strips
from tests.support import (
    photo,
    to_tensor,
)
from tests.targets.histogram.test_target import histograms, worst_bin


def test_metrics_are_those_of_the_counted_shares():
    reference, image = photo(), photo(seed=1)
    target = HistogramTarget.from_image(reference, bins=7, delta=0.02)
    w, w_ref = histograms(image, 7), histograms(reference, 7)
    np.testing.assert_allclose(target.w_ref, w_ref, atol=1e-12)
    kl = torch.xlogy(torch.tensor(w), torch.tensor(w / optimal_masses(w, w_ref, 0.02)))
    metrics = measure(image, target)
    assert metrics.V_delta.item() == pytest.approx(kl.nansum(1).mean().item(), rel=1e-3)
    assert metrics.E_block.item() == pytest.approx(np.abs(w - w_ref).sum(1).mean(), rel=1e-5)
    assert metrics.max_deviation.item() == pytest.approx(worst_bin(image, reference, 7), rel=1e-5)
    ramp, flat = np.arange(256, dtype=np.uint8).reshape(16, 16), np.zeros((16, 16), np.uint8)
    v = measure([ramp, flat], HistogramTarget.from_image(ramp)).V
    assert v.tolist() == pytest.approx([0, np.log(16)], abs=1e-5)


def test_from_images_averages():
    target = HistogramTarget.from_images([photo(), photo(24, seed=1)])
    np.testing.assert_allclose(target.w_ref, (histograms(photo()) + histograms(photo(24, 1))) / 2)


@pytest.mark.parametrize(("side", "images"), [(40, 50), (1100, 1)], ids=["many small", "one large"])
def test_counts_do_not_depend_on_how_pixels_fall_into_strips(side, images):
    batch = np.stack([photo(side, seed) for seed in range(images)])
    ignore = np.tri(side, dtype=bool)
    ignore[side // 2 :] = True  # so that the last rows to be read have no pixel that counts
    expected = np.stack([histograms(image[~ignore]) for image in batch])
    target = HistogramTarget.from_images(batch, ignore=ignore)
    np.testing.assert_allclose(target.w_ref, expected.mean(0), atol=1e-12)
    np.testing.assert_allclose(target.reading(Strips(batch[0]), None).w, expected[0], atol=1e-12)
    x = to_tensor(batch / 255)
    np.testing.assert_allclose(target.statistics(x), expected, atol=1e-12)
    x[-1, 0, 0, -1] = torch.nan
    assert target.statistics(x).isnan().all(2).all(1).tolist() == [False] * (images - 1) + [True]
