"""The histograms of one image, counted a few rows at a time so that it is never all floats."""

from dataclasses import replace

import torch

from ..._files.images import Strips
from ..mask import Mask
from ..reading import Reading
from ..windows import Windows
from .counts import LEVELS
from .reference import Reference
from .tally import Tally


def read_bins(image: Strips, reference: Reference) -> Reading:
    mask = reference.ignore and Mask.of(~reference.ignore.measured(*image.size))
    own = Reference.of([image], reference.delta, mask, True)
    like = torch.zeros(()).expand(image.shape)
    tally, found = (Tally([replace(one, ignore=None)], like, Windows()) for one in (reference, own))
    band, values = tally.band, torch.linspace(0, 1, LEVELS, dtype=torch.float64)
    return Reading(
        *(tally.metrics(found.band.levels), found.band.w_ref[0], band.w_ref[0], band.delta[0]),
        brightness=(found.band.levels[0, :3] @ values).mean().item(),
        target_brightness=(band.levels[0, :3] @ values).mean().item(),
    )
