import numpy as np

from diffusers_vdelta import (
    HistogramTarget,
    enforce,
)
from tests.support import (
    drifted,
    photo,
)


def test_the_map_keeps_order_and_flat_areas_and_makes_no_bands():
    reference = photo(96).copy()
    reference[:4] = np.linspace(60, 200, 96).round()[:, None]
    reference[4:16] = (90, 120, 140)
    result = enforce(drifted(reference, contrast=0.8), HistogramTarget.from_image(reference))
    steps = np.diff(result[0].astype(int), axis=0)
    assert steps.min() >= 0
    assert steps.max() <= 4  # 1 or 2 in the reference
    assert len(np.unique(result[4:16].reshape(-1, 3), axis=0)) == 1
