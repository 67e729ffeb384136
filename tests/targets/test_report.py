"""The warning for a picture that was forced."""

import pytest

from diffusers_vdelta import (
    BlockTarget,
    VDeltaWarning,
    enforce,
)
from tests.support import photo
from tests.targets.test_passes import cut_out


def test_enforce_warns_of_a_picture_that_it_mostly_forced():
    with pytest.warns(VDeltaWarning, match=r"mostly forced into the band \(image 1\)"):
        enforce([photo(), cut_out(photo() // 3, left=40)], BlockTarget.from_image(photo()))
