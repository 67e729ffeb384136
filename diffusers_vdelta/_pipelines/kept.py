"""Which pixels of its input a pipeline really kept, by the pictures that it returned.

An inpainting model may tint the whole picture, and VACE redraws the frames under a black mask.
What has moved away from the source is corrected like any other pixel.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .caller import CallInfo
from .masks import Inpainting, find_inpainting, for_each, other_inpaintings, sources
from .postprocess import resized
from .returned import ReturnedImages, colours
from .verify import thumbnails

_LEVEL = 1 / 255
_DRIFT = 3 * _LEVEL  # a trip through a VAE moves local means by less than this
_COARSE, _FINE = 8, 32  # cells along a side, for those means and for telling pictures apart


def _error(difference: Tensor, weight: Tensor, side: int) -> float:
    """The mean size of the local means of `difference` under `weight`, in its worst channel."""
    size = min(side, difference.shape[2]), min(side, difference.shape[3])
    weight = resized(weight, (difference.shape[2], difference.shape[3]))
    cells = resized(difference * weight, size).abs()
    return float(cells.mean((0, 2, 3)).max() / weight.mean().clamp_min(1e-9))


@dataclass
class _Comparison:
    returned: ReturnedImages
    decoded: Tensor | None  # thumbnails of the same frames, before any overlay

    def _each(self, x: Tensor) -> Tensor:
        images, count = len(self.returned.pictures), len(self.returned.frames)
        return for_each(x, images, count // images).expand(count, -1, -1, -1).unsqueeze(1)

    def _differences(self, others: Tensor) -> Iterator[Tensor]:
        for x, other in zip(self.returned.shown(), self._each(others), strict=True):
            size = min(x.shape[2], other.shape[2]), min(x.shape[3], other.shape[3])
            yield resized(colours(x).cpu(), size) - resized(other, size)

    def errors(self, others: Tensor, weight: Tensor, side: int) -> Tensor:
        """Of each returned frame against `others`, under `weight`."""
        pairs = zip(self._differences(others), self._each(weight), strict=True)
        return torch.tensor([_error(difference, own, side) for difference, own in pairs])

    def _stands_out(self, others: Tensor, here: Tensor, least: float) -> bool:
        """Whether the returned frames differ from `others` under `here`, and hardly elsewhere."""
        inside, outside = (float(self.errors(others, w, _FINE).max()) for w in (here, 1 - here))
        return inside > max(3 * outside, least)

    def is_overlaid(self, kept: Tensor) -> bool:
        """Whether the pipeline changed that region after decoding."""
        return self.decoded is not None and self._stands_out(self.decoded, kept, _LEVEL)

    def keeps(self, source: Tensor, inpainting: Inpainting) -> Tensor:
        """For each frame, whether it shows `source` outside the mask."""
        return self.errors(source, (inpainting.mask < 0.01).float(), _COARSE) <= _DRIFT

    def proves(self, source: Tensor, inpainting: Inpainting, needs_overlay: bool) -> bool:
        if not self.keeps(source, inpainting).all():
            return False
        is_redrawn = not needs_overlay and self._stands_out(source, inpainting.mask, 2 * _DRIFT)
        return is_redrawn or self.is_overlaid(1 - inpainting.mask)

    def copies(self, source: Tensor) -> Tensor:
        """For each frame of each clip, whether it is that frame of `source`."""
        found = torch.zeros(len(self.returned.pictures), len(self.returned.pictures[0])).bool()
        for clip, frames in zip(self.returned.pictures, found, strict=True):
            shown = replace(self.returned, pictures=[clip]).shown()
            for i, (x, own) in enumerate(zip(shown, thumbnails([source]), strict=False)):
                if not (thumbnails([x]) - own).abs().mean() < _LEVEL / 2:
                    break
                frames[i] = True
        return found.flatten()

    def copied(self, source: Tensor, size: tuple[int, int]) -> Tensor | None:
        """(N, 1, H, W): 1 in patches of at least 5×5 pixels that are the source's own."""
        if source.shape[2:] != size:
            return None
        moved = [one.abs().amax(1, True) > _LEVEL / 2 for one in self._differences(source)]
        return max_pool2d(1 - max_pool2d(torch.cat(moved).float(), 5, 1, 2), 5, 1, 2)


def find_kept(
    caller: CallInfo, returned: ReturnedImages, decoded: Tensor | None
) -> tuple[Inpainting | None, Tensor | None]:
    """The mask that the pipeline turned out to follow, and which returned pixels may change:
    (frames or 1, 1, H, W) on the CPU, or None for all."""
    comparison, guess = _Comparison(returned, decoded), find_inpainting(caller)
    images, size = len(returned.pictures), returned.size
    frames = len(returned.frames) // images

    def free(inpainting: Inpainting, keeps: Tensor) -> Tensor:
        mask = inpainting.free(images, frames, size)
        return mask if keeps.all() else mask.where(keeps.view(-1, 1, 1, 1), 1)

    keeps, given = torch.tensor(False), []
    if guess:
        given = list(sources(caller, guess.argument.name))
        verdicts = [comparison.keeps(source, guess) for source in given]
        keeps = torch.stack(verdicts).any(0) if given else torch.tensor(True)
    for other in other_inpaintings(caller, guess):
        for source in sources(caller, other.argument.name):
            if comparison.proves(source, other, needs_overlay=bool(keeps.all())):
                return other, free(other, torch.tensor(True))
    allowed = free(guess, keeps) if guess and keeps.any() else None
    if frames > 1 and not guess:  # a video may begin with the input's own frames
        for source in sources(caller):
            if (copies := comparison.copies(source)).any():
                return None, (~copies).float().view(-1, 1, 1, 1)
    if keeps.all() or frames > 1:
        return guess, allowed
    # The pipeline may grow its mask, or take it in another form, such as a box.
    for source in given if guess else sources(caller):
        if (copied := comparison.copied(source, size)) is None or not copied.any():
            continue
        if guess:
            changed = (1 - copied).maximum(guess.free(images, frames, size))
            return guess, changed if allowed is None else changed.minimum(allowed)
        if comparison.is_overlaid(copied):
            return None, 1 - copied
    return guess, allowed
