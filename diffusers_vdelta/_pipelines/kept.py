"""Which pixels of its input a pipeline really kept, by the pictures that it returned.

An inpainting model may tint the whole picture, and VACE redraws the frames under a black mask.
What has moved away from the source is corrected like any other pixel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .caller import CallInfo
from .masks import Inpainting, for_each, other_inpaintings, sources
from .postprocess import resized
from .returned import ReturnedImages, colours
from .verify import thumbnails

_LEVEL = 1 / 255
# How far local means may move in what counts as kept. Where the source's latents were put back,
# that is the VAE's own error, which reaches 4.3 levels on photographs in a tiny autoencoder.
_DRIFT, _DRIFT_IF_BLENDED = 3 * _LEVEL, 6 * _LEVEL
_COARSE, _FINE = 8, 32  # cells along a side, for those means and for telling pictures apart


def _error(difference: Tensor, weight: Tensor, side: int) -> float:
    """The mean size of the local means of `difference` under `weight`, in its worst channel."""
    size = min(side, difference.shape[2]), min(side, difference.shape[3])
    weight = resized(weight, (difference.shape[2], difference.shape[3]))
    cells = resized(difference * weight, size).abs()
    return float(cells.mean((0, 2, 3)).max() / weight.mean().clamp_min(1e-9))


@dataclass
class _Comparison:
    """Of the returned pictures with a source, or with what the VAE decoded."""

    returned: ReturnedImages
    decoded: Tensor | None  # thumbnails of the same frames, before any overlay
    drift: float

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

    def _differs_from_decoded(self) -> bool:
        if self.decoded is None:
            return False
        return bool((thumbnails(self.returned.shown()) - self.decoded).abs().max() > _LEVEL)

    def keeps(self, source: Tensor, inpainting: Inpainting) -> Tensor:
        """For each frame, whether it shows `source` outside the mask."""
        return self.errors(source, (inpainting.mask < 0.01).float(), _COARSE) <= self.drift

    def proves(self, source: Tensor, inpainting: Inpainting, needs_overlay: bool) -> bool:
        """Whether this must be the mask: the source is kept outside it, and either the inside is
        new or the outside was overlaid."""
        if not self.keeps(source, inpainting).all():
            return False
        is_redrawn = not needs_overlay and self._stands_out(source, inpainting.mask, 2 * _DRIFT)
        return is_redrawn or self.is_overlaid(1 - inpainting.mask)

    def _copied_frames(self, source: Tensor) -> Tensor:
        """For each frame of each clip, whether it is that frame of `source`."""
        found = torch.zeros(len(self.returned.pictures), len(self.returned.pictures[0])).bool()
        for clip, frames in zip(self.returned.pictures, found, strict=True):
            shown = replace(self.returned, pictures=[clip]).shown()
            for i, (x, own) in enumerate(zip(shown, thumbnails([source]), strict=False)):
                if not (thumbnails([x]) - own).abs().mean() < _LEVEL / 2:
                    break
                frames[i] = True
        return found.flatten()

    def _copied_pixels(self, source: Tensor) -> Tensor:
        """(N, 1, H, W): 1 in patches of at least 5×5 pixels that are the source's own."""
        moved = [one.abs().amax(1, True) > _LEVEL / 2 for one in self._differences(source)]
        return max_pool2d(1 - max_pool2d(torch.cat(moved).float(), 5, 1, 2), 5, 1, 2)

    def free_of_copies(self, caller: CallInfo, guess: Inpainting | None) -> Tensor | None:
        """With no mask that fits, as when a pipeline grows it or takes a box: all but the pixels
        that are the source's own, or but the frames with which a video begins."""
        is_video = len(self.returned.frames) > len(self.returned.pictures)
        if (is_video and guess) or not (is_video or guess or self._differs_from_decoded()):
            return None
        for source in sources(caller, guess.argument.name if guess else ""):
            if is_video and (frames := self._copied_frames(source)).any():
                return (~frames).float().view(-1, 1, 1, 1)
            if is_video or source.shape[2:] != self.returned.size:
                continue
            if (copied := self._copied_pixels(source)).any() and (
                guess or self.is_overlaid(copied)
            ):
                return 1 - copied
        return None


def find_kept(
    caller: CallInfo,
    returned: ReturnedImages,
    decoded: Tensor | None,
    blends: bool,
    guess: Inpainting | None,
    unsteered: Callable[[], ReturnedImages | None] | None,
) -> tuple[Inpainting | None, Tensor | None]:
    """The mask that the pipeline turned out to follow, and which returned pixels may change:
    (frames or 1, 1, H, W) on the CPU, or None for all.

    `unsteered()` gives the pictures as they were before the last step was steered. Without it,
    no mask but `guess` is considered.
    """
    images, count = len(returned.pictures), len(returned.frames)
    decoded = decoded if decoded is not None and len(decoded) == count else None
    comparison = _Comparison(returned, decoded, _DRIFT_IF_BLENDED if blends else _DRIFT)
    keeps, witnesses = torch.tensor(False), [comparison]
    if guess:
        given = [*sources(caller, guess.argument.name)]
        verdicts = [comparison.keeps(one, guess) for one in given]
        keeps = torch.stack(verdicts).any(0) if verdicts else torch.tensor(True)
        # Under a mask that is read backwards, steering moves the very part that was kept.
        lenient = replace(comparison, decoded=None, drift=_DRIFT_IF_BLENDED)
        is_redrawn = not keeps.any() and not any(lenient.keeps(one, guess).any() for one in given)
        if is_redrawn and unsteered and (before := unsteered()):
            witnesses.append(replace(lenient, returned=before))
    for other in other_inpaintings(caller, guess) if unsteered else ():
        for source in sources(caller, other.argument.name):
            if any(one.proves(source, other, bool(keeps.all())) for one in witnesses):
                return other, other.free(images, count // images, returned.size)
    if guess is None:
        return None, comparison.free_of_copies(caller, None)
    mask = guess.free(images, count // images, returned.size)
    if keeps.all():
        return guess, mask
    changed = comparison.free_of_copies(caller, guess)
    if changed is None and not keeps.any():
        return guess, None
    return guess, mask.where(
        keeps.view(-1, 1, 1, 1), 1 if changed is None else mask.maximum(changed)
    )
