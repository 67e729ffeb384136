"""Block targets on a batch: measuring it, and steering one sampling step.

Steering takes a small and fixed number of operations, and never waits for the device. Finished
images are handed to the correction, which takes as long as it needs.
"""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from ..._device import exact, upload
from ..._projection import Metrics, Note, project, shares, unevenness
from ..._warnings import name_images, warn
from ..constraint import Constraint
from ..frames import Clip, Windows
from .band import GENTLE, Band, Spec
from .correction import correct, correct_clip

# Black is mostly background. So pixels darker than this change less, down to this share.
_DARK, _ON_BLACK = 0.05, 0.05
_FLOOR = 0.02  # added to a pixel before a window's gain is read off it, so that black has one
_STRETCH = 1.75  # 3:2 may become a square without a warning, but not 16:9


class BlockConstraint(Constraint):
    """One spec for all images or one for each, with their `group` in common: solved together."""

    name = "the blocks"

    def __init__(self, specs: Sequence[Spec], like: Tensor):
        self._specs, self._like = specs, like.new_empty(()).expand(1, *like.shape[1:])
        self._band: Band | None = None
        self._is_stretch_checked = False

    @property
    def band(self) -> Band:
        if self._band is None:
            self._band = Band.of(self._specs, self._like, self.wraps, self.transparent)
        return self._band

    @property
    def group(self) -> Hashable:
        spec = self._specs[0]
        wholly_ignored = spec.ignore and (spec.areas == 0).numpy().tobytes()
        return spec.blocks, spec.channels, spec.ignore, wholly_ignored

    def stack(self, each: Sequence["BlockConstraint"], windows: Windows) -> Constraint:  # type: ignore[override]
        own = BlockConstraint([one._specs[0] for one in each], self._like)
        own.windows, own.wraps, own.bounded = windows, self.wraps, self.bounded
        own.transparent = self.transparent
        own._band = Band.of(own._specs, self._like, self.wraps, self.transparent)
        return own

    def statistics(self, x: Tensor) -> Tensor:
        return shares(self.band.sums(x))

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        """(N, K, m + 1): the block sums, and then V."""
        x, partition = self.band.merge_channels(x), self.band.partition
        tiny, sums = torch.finfo(x.dtype).tiny, self.band.sums(x)
        # Relative to the mean pixel, both terms of V are of order 1, whatever the scale of x.
        mean = (sums.sum(-1, keepdim=True) / partition.sizes.sum()).clamp_min(tiny)
        r = (x / mean.unsqueeze(-1)).clamp_min_(tiny)
        r_log_r = partition.masked(r.log().mul_(r)).sum((2, 3))
        v = unevenness(r_log_r, sums / mean, partition.sizes)
        return torch.cat([sums, v.view(-1, 1, 1).expand(-1, sums.shape[1], 1)], -1)

    def metrics(self, observed: Tensor) -> Metrics:
        return self.band.metrics(observed[..., :-1], observed[:, 0, -1], self.windows)

    def accepts(self, observed: Tensor) -> Tensor:
        sums = observed[..., :-1]
        sums = exact(sums) if self.windows.size > 1 else sums
        return self.band.accepts(sums, self.bounded, self.windows)

    def _measured_shares(self, observed: Tensor) -> Tensor:
        return shares(self.windows.mean(observed[..., :-1]))

    def _exposure_error(self, observed: Tensor) -> Tensor:
        error = self.band.exposure_error(observed[..., :-1], self.windows)
        return error.amax(1) / self.band.partition.sizes.sum()

    def note(self, x: Tensor, y: Tensor) -> Note:
        """In fewer operations than `observe` takes, since it runs at every step."""
        band = self.band
        sums, entropy = band.tally(torch.cat([x, y]))

        def read() -> tuple[Metrics, Metrics]:
            v = unevenness(-entropy, sums, band.partition.sizes)
            pairs = zip(sums.chunk(2), v.chunk(2), strict=True)
            before, after = (band.metrics(*pair, self.windows) for pair in pairs)
            return before, after

        return read

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        mask = None if mask is None else upload(mask, x)
        if self.windows.size == 1:
            return _steer(x, self.band, mask)
        # Each frame gets the mean of the gains that would steer its windows' mean images.
        mean = self.windows.mean(x)
        steered = _steer(mean, self.band, None if mask is None else mask.amax(0, keepdim=True))
        gain = self.windows.spread((steered + _FLOOR) / (mean + _FLOOR))
        y = ((x + _FLOOR) * gain - _FLOOR).clamp_(0, 1)
        return y if mask is None else torch.lerp(x, y, mask)

    def project(self, x: Tensor) -> Tensor:
        """Of each frame by itself, which puts every window in the band too."""
        band = self.band
        return project(x, band.partition, band.lower, band.upper, band.lit)

    def correct_frames(self, frames: Clip, first: bool = True) -> Clip:
        if not self._is_stretch_checked:
            self._is_stretch_checked = True
            _check_stretch(self._specs, frames.like.shape[2:])
        windows = Windows(frames.length, self.windows.size)
        is_clip = windows.size > 1 or frames.is_sample
        if is_clip and (smooth := correct_clip(frames, self.band, windows)):
            return smooth

        def each_frame(x: Tensor, part: slice) -> Tensor:
            band = self.band
            if len(self._specs) not in (1, len(x)):
                band = Band.of(self._specs[part], x, self.wraps, self.transparent)
            return correct(x, band, frames.store, frames.free_at(part))

        return frames.then(each_frame)

    def explain(self, images: str, masked: bool) -> str:
        if self.windows.size > 1:
            cause = "too little of them may change" if masked else "8 bits cannot express it"
            return (
                f"The windows around {images} of the video stay outside the band or off its "
                f"exposure: {cause}. Use a larger delta or window, or fewer blocks."
            )
        if masked:
            return (
                f"The pixels that may change cannot bring {images} into the band and to the "
                "target's exposure, since the rest must stay as they are. Use a larger mask, a "
                'larger delta, exposure="free", or a reference nearer to the source image.'
            )
        kind, (height, width) = (
            "8 bits" if self.bounded else "The latents' dtype",
            self._like.shape[2:],
        )
        return (
            f"{kind} cannot express this band at {height}×{width}: once rounded, {images} may lie "
            "outside it. Use a larger delta, fewer blocks or a brighter reference."
        )


def _steer(x: Tensor, band: Band, free: Tensor | None) -> Tensor:
    """The Π_δ of one sampling step. An image that the band holds comes back as it is.

    Light varies slowly over a picture, and apart from its colour. So the likeliest change that
    gives each block what it lacks is a smooth field, added to all channels alike. The blocks'
    splines give that field with no system to solve. What it leaves is closed block by block.

    `free` is (B or 1, 1, H, W) in [0, 1], and says how far each pixel may change.
    """
    partition, grey = band.partition, band.merge_channels(x)
    ease = (grey / _DARK).clamp_(_ON_BLACK, 1)  # how much of the field each pixel takes
    weight = movable = None
    if free is not None:
        weight = partition.feather(free)
        ease, movable = ease * weight, band.movable(grey, weight, GENTLE)

    sums, response = partition.sums(torch.cat([grey, ease])).chunk(2)
    total = sums.sum(-1, keepdim=True)
    goal, stays = band.aim(sums, total, movable)(sums), band.holds(sums, total)
    amounts = (goal - sums).div_(response.add_(1e-2)).clamp_(-1, 1)
    y = torch.addcmul(x, ease, partition.smooth(amounts))
    y = y.clamp_(0, 1) if band.bounded else y.maximum(0.1 * x)  # a latent's mass is never zero
    y = band.close_by_block(y, goal, weight)
    return torch.where(stays if free is None else stays | (free == 0), x, y)


def _check_stretch(specs: Sequence[Spec], size: torch.Size) -> None:
    """Warn if a reference, for all images or for each, has other proportions than this size."""
    height, width = size
    for image, spec in enumerate(specs):
        ratio = width / height / (spec.aspect or width / height)
        if max(ratio, 1 / ratio) > _STRETCH:
            warn(
                f"The reference is stretched to {max(ratio, 1 / ratio):.1f} times its "
                f"{'width' if ratio > 1 else 'height'} to fit {width}×{height} pixels (width × "
                f"height) in {name_images([image] if len(specs) > 1 else None)}. Pass "
                f"crop=({width}, {height}) to from_image, or generate in the reference's "
                "proportions."
            )
