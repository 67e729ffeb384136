"""The pictures that a pipeline returns, and whether they are those that were expected."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from .._files.images import as_tensor
from .caller import CallInfo
from .masks import Inpainting, for_each, other_inpaintings, sources
from .postprocess import resized

# The pictures in what a pipeline returns, whatever their type, range and axes.


Put = Callable[[Any], Any]
Array = np.ndarray | Tensor
Picture = Array | Image.Image


def find_output(result: Any) -> tuple[Any, Put]:
    """The first output of a call, and a function that gives `result` with another in its place."""
    if isinstance(result, tuple) and result:
        rebuild = getattr(result, "_make", tuple)
        return result[0], lambda new: rebuild((new, *result[1:]))
    fields: Any = result if isinstance(result, Mapping) else getattr(result, "__dict__", {})
    fields = getattr(result, "values", None) if hasattr(result, "kwargs_mapping") else fields
    names = [k for k in ("images", "frames", "videos") if fields.get(k) is not None]
    names += list(result) if isinstance(result, Mapping) else []
    if not names:
        return result, lambda new: new

    def put(new: Any) -> Any:
        fields[names[0]] = new
        return result

    return fields[names[0]], put


def _is_array(value: object) -> TypeGuard[Array]:
    return isinstance(value, np.ndarray | Tensor)


def _is_last(image: Array) -> bool:
    """Whether the channels of one image are its last axis."""
    ends = [n <= 4 for n in (image.shape[0], image.shape[-1])]
    return isinstance(image, np.ndarray) if ends[0] == ends[1] else ends[1]


def _pixels(image: Image.Image) -> np.ndarray:
    known = image.mode in ("L", "LA", "RGB", "RGBA")
    return np.atleast_3d(np.asarray(image if known else image.convert("RGB")))


def planes(image: Picture) -> Tensor:
    """One image as (1, C, H, W) in float32, with its own range unless it is of whole numbers."""
    if isinstance(image, Image.Image):
        image = _pixels(image)
    x = as_tensor(image).detach()
    x = (x.movedim(-1, 0) if _is_last(image) else x)[None]
    return x.float() if x.is_floating_point() else x / torch.iinfo(x.dtype).max


def _like(x: Tensor, image: Array) -> Array:
    """The inverse of `planes`, for an array of floats."""
    x = (x[0].movedim(0, -1) if _is_last(image) else x[0]).to(as_tensor(image).dtype)
    return x if isinstance(image, Tensor) else x.numpy()


def colours(x: Tensor) -> Tensor:
    """One or three channels of (N, C, H, W): neither alpha nor any further ones."""
    return x[:, : 3 if x.shape[1] > 2 else 1]


@dataclass
class ReturnedImages:
    """`pictures` is a list of images, a list of clips, or an array of 4 or 5 axes."""

    pictures: Any
    restore: Put  # to the pipeline's own form
    is_signed: bool = False  # in [-1, 1]

    @property
    def frames(self) -> list[Any]:
        first = self.pictures[0]
        is_video = isinstance(first, list) or (_is_array(first) and first.ndim == 4)
        return [frame for clip in self.pictures for frame in clip] if is_video else [*self.pictures]

    @property
    def size(self) -> tuple[int, int]:
        height, width = planes(self.frames[0]).shape[2:]
        return height, width

    def shown(self) -> Iterator[Tensor]:
        """Each frame as (1, C, H, W) in [0, 1]."""
        for x in map(planes, self.frames):
            yield (x / 2 + 0.5 if self.is_signed else x).clamp(0, 1)

    def unsigned(self) -> object:
        """The pictures in [0, 1], which is how targets see them."""
        if not self.is_signed:
            return self.pictures
        return torch.cat([*self.shown()]).unflatten(0, (len(self.pictures), -1))

    def signed(self, unsigned: Tensor) -> "ReturnedImages":
        """The inverse of `unsigned`. Pixels that have not changed come back bit for bit."""
        triples = zip(unsigned.flatten(0, 1).split(1), self.shown(), self.frames, strict=True)
        frames = [
            _like(planes(own).where(new == old, 2 * new - 1), own) for new, old, own in triples
        ]
        if _is_array(self.pictures):
            stack: Any = torch.stack if isinstance(self.pictures, Tensor) else np.stack
            return replace(self, pictures=stack(frames).reshape(self.pictures.shape))
        count = len(frames) // len(self.pictures)
        clips = [frames[i : i + count] for i in range(0, len(frames), count)]
        return replace(self, pictures=clips if isinstance(self.pictures[0], list) else frames)


def _is_image(value: object, channels: int = 3) -> bool:
    if _is_array(value):
        ends = value.shape[::2]
        return value.ndim == 3 and (min(ends) <= 4 or channels in ends)
    return isinstance(value, Image.Image)


def find_pictures(output: Any, is_one_clip: bool, channels: int = 3) -> ReturnedImages | None:
    """None if `output` is not pictures. A single video may come without its batch axis.
    Pictures have up to four channels, or else the `channels` of a pixel model's sample."""
    if _is_image(output, channels):
        return ReturnedImages([output], lambda new: new[0])
    if not (isinstance(output, list) or (_is_array(output) and output.ndim > 3)) or not len(output):
        return None
    if _is_image(output[0], channels):
        if is_one_clip and len(output) > 1:
            return ReturnedImages(
                output[None] if _is_array(output) else [output], lambda new: new[0]
            )
        return ReturnedImages(output, lambda new: new)
    if isinstance(output, list) and _is_array(output[0]):
        stack: Any = torch.stack if isinstance(output[0], Tensor) else np.stack
        same = all(one.shape == output[0].shape for one in output)
        inner = find_pictures(stack(output), False, channels) if same else None
        return inner and ReturnedImages(inner.pictures, lambda new: list(inner.restore(new)))
    if isinstance(output, list):
        clips = all(isinstance(clip, list) and len(clip) == len(output[0]) > 0 for clip in output)
        return (
            ReturnedImages(output, lambda new: new) if clips and _is_image(output[0][0]) else None
        )
    if output.ndim == 5 and output.shape[1] == 3 and not _is_image(output[0, 0]):
        return ReturnedImages(output.swapaxes(1, 2), lambda new: new.swapaxes(1, 2))
    return ReturnedImages(output, lambda new: new) if _is_image(output[0, 0], channels) else None


# Whether the pictures that a pipeline returns are those that were expected, by thumbnails.


_SIDE = 32


def thumbnails(images: Iterable[Tensor]) -> Tensor:
    """Of batches (n, C, H, W), in colour and on the CPU."""
    small = (resized(colours(x), (_SIDE, _SIDE)) for x in images)
    return torch.cat([x.expand(-1, 3, -1, -1) for x in small]).cpu()


def _mismatch(returned: Tensor, expected: Tensor, clips: int, free: Tensor | None) -> float:
    """The largest error of any clip, as a multiple of what resizing and rounding can explain.

    A long video is decoded in parts, of which only the last is known, so one frame must match.
    Only pixels that are wholly free count. Black frames are a safety checker's, and do not.
    """
    weight = torch.ones(1, 1, _SIDE, _SIDE)
    if free is not None:
        weight = (thumbnails([free])[:, :1] > 0.99).float().amin(0, keepdim=True)
    share = float(weight.mean())
    if share == 0:
        return 0.0
    ours, theirs = (avg_pool2d(x * weight, 4).flatten(1) / share for x in (expected, returned))
    errors = torch.cdist(theirs, ours, p=1) / ours.shape[1]
    contrast = (expected - expected.mean((2, 3), keepdim=True)).abs().mean((1, 2, 3))
    errors = errors / (0.01 + 0.25 * contrast)
    if len(expected) == len(returned) and len(returned) == clips:
        errors = errors.diagonal()[:, None]
    errors = errors.nan_to_num(0).amin(1).masked_fill(returned.flatten(1).amax(1) == 0, 0)
    return float(errors.view(clips, -1).amin(1).max())


def ranges(returned: ReturnedImages) -> list[bool]:
    """The values of `is_signed` that could be right. A bright picture in [-1, 1] has no negative
    value to show it."""
    frames = returned.frames
    if "float" not in str(getattr(frames[0], "dtype", "")):
        return [False]
    lows, highs = zip(*(planes(one).nan_to_num().aminmax() for one in frames), strict=True)
    if torch.stack(lows).min() < -0.25:
        return [True]
    return [False, True] if torch.stack(highs).max() < 1.5 else []


def fitting_ranges(
    returned: ReturnedImages, possible: list[bool], expected: Tensor, free: Tensor | None
) -> list[bool]:
    """The first of those ranges in which the `free` pixels match the thumbnails `expected`."""
    mask = free if free is not None and free.shape[2] > 1 else None
    for is_signed in possible:
        seen = thumbnails(replace(returned, is_signed=is_signed).shown())
        if _mismatch(seen, expected, len(returned.pictures), mask) <= 1:
            return [is_signed]
    return []


# Which pixels of its input a pipeline really kept, by the pictures that it returned.
#
# An inpainting model may tint the whole picture, and VACE redraws the frames under a black mask.
# What has moved away from the source is corrected like any other pixel.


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
