"""How a clip stands to its bands, frame by frame."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warnings import muted
from ..constraint import Constraint
from ..frames import Clip, to_8_bits
from ..passes import Stretch
from ..target import Track
from .fades import Fades, without_fades

_FLAT = 0.1  # of the usual spread of a frame's values


class Check(NamedTuple):
    """For each frame, the worst of its bands."""

    max_deviation: Tensor
    V_delta: Tensor
    exposure_error: Tensor
    outside: Tensor  # 1 if it misses a band that must be reached
    short: Tensor  # its deviation from a band that it may stop short of, if it does
    delta: Tensor  # of that band

    @property
    def passes(self) -> bool:
        return not (self.outside + self.short + self.exposure_error).any()


def verify(stretch: Stretch, is_exact: bool, fades: Fades) -> Check:
    """Of the frames as they are and, if they are floats, in 8 bits. Those in `fades` pass."""

    def read(one: Constraint, observed: Tensor) -> Tensor:
        metrics, may_stop = one.metrics(observed), one._may_stop_short and not is_exact
        deviation, outside = metrics.max_deviation, ~metrics.in_band
        delta = torch.full_like(deviation, one.delta.min().item() if may_stop else 0)
        errors = (
            one._exposure_error(observed),
            outside & (not may_stop),
            deviation * outside * may_stop,
        )
        return torch.stack([deviation, metrics.V_delta, *errors, delta], 1)

    frames = without_fades(stretch.frames, fades)
    forms = [frames] + [frames.then(lambda x, _: to_8_bits(x))] * (frames.store is not None)
    rows = zip(*(replace(stretch, frames=form).rows(read) for form in forms), strict=True)
    worst = torch.stack([torch.cat(row).view(-1, len(Check._fields)).amax(0) for row in rows], 1)
    return Check(*worst.cpu().index_fill(1, torch.tensor([*fades], dtype=torch.long), 0))


def estimate(sample: Clip, tracks: list[Track], fades: Fades) -> Check | None:
    """`verify`, on a sample. None if that cannot tell, as when a region is too small for it."""
    with suppress(ValueError), muted():
        return verify(Stretch(replace(sample, store=None), [tracks]), False, fades)
    return None


def check_reference(sample: Clip, tracks: list[Track], fades: Fades) -> None:
    """A target that a blank or a faded frame meets would turn the whole clip into that."""
    if any(one is not track.targets[0] for track in tracks for one in track.targets):
        return  # keyframes may ask for a fade
    (spreads,) = sample.collect(lambda x, _: [x.std((2, 3), correction=0).amax(1).cpu()])
    has_picture = (spreads >= _FLAT * spreads.median()).tolist()
    whole = next((i for i in range(sample.length) if has_picture[i] and i not in fades), 0)
    first, x = (sample.read(slice(i, i + 1)) for i in (0, whole))
    single = [Track(track.targets[:1], 1) for track in tracks]
    found, *useless = (estimate(Clip.of(y), single, {}) for y in (x, first, 0 * x, 0 * x + 1))
    is_far = found and (found.short + found.exposure_error).any()
    if is_far and any(one and one.passes for one in useless):
        raise ValueError(
            "The reference is black, white, of one colour or a part of a fade, and holding the "
            f"clip to it would ruin the picture. Take another, such as frame={whole} of this clip."
        )
