"""Inpainting: which argument of a call is its mask, and which pixels the pipeline really kept.

Pipelines differ in the mask's name, and in which colour means "repaint". `Inputs` has the guess,
and the other masks that there could be. `KeptPixels` looks at the pictures that were returned.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

from .parts import Box, CallInfo, Grid, Variables, is_modular
from .returned import ReturnedImages, colours, cut, resized, thumbnails

_MASKS = ("mask_image", "control_mask", "mask_video", "mask")
_SOURCES = ("image", "control_image", "video", "original_image")
_NOT_PICTURES = re.compile("embed|latent|attention|adapter|sigmas|timesteps|audio")
_VIDEO_SIDE = 128  # the frames of a source are kept this small
# Of a mask that gives a share of the run: what is put back for so long stays, and so much less
# is wholly free. The slope between them leaves no seam.
HELD, _SLOPE = 0.75, 0.25
_FOLLOWS = 0.7  # the correlation from which a picture explains where the source was put back

_LEVEL = 1 / 255
# How far local means may move in what counts as kept. Where the source's latents were put back,
# that is the VAE's own error, which reaches 4.3 levels on photographs in a tiny autoencoder.
_DRIFT, _DRIFT_IF_BLENDED = 3 * _LEVEL, 6 * _LEVEL
_COARSE, _FINE = 8, 32  # cells along a side, for those means and for telling pictures apart


@dataclass(frozen=True)
class MaskArgument:
    name: str
    inverted: bool = False  # black means "repaint"
    is_share: bool = False  # grey keeps the source for a share of the run: differential diffusion


@dataclass
class Inpainting:
    argument: MaskArgument
    mask: Tensor  # (M, 1, H, W) over the returned picture, 1 where the model draws
    box: Box | None  # where the decoded image is pasted, if it is

    def free(self, returned: ReturnedImages) -> Tensor:
        return spread_over(self.mask, returned)

    def is_like(self, other: "Inpainting") -> bool:
        ours, theirs = (resized(one.mask.mean(0, keepdim=True), (16, 16)) for one in (self, other))
        return bool((ours - theirs).abs().max() < 0.25)

    def drawn(self, size: Grid) -> Tensor:
        """(H, W): where every decoded image, at this size, is wholly the model's."""
        return resized(cut(self.mask, self.box).amin(0, keepdim=True), size)[0, 0] > 0.99


class Inputs:
    """The pictures among the arguments of a call."""

    def __init__(self, caller: CallInfo):
        self.by_name, self._caller = _find_inputs(caller), caller
        self.usual = [MaskArgument(name, caller.conventions.inverts_mask) for name in _MASKS]
        self._pastes = caller.conventions.pastes_crop

    @property
    def _box(self) -> Box | None:
        """That of `padding_mask_crop`."""
        variables = self._caller.variables
        overlay = variables.get("mask_overlay_kwargs") or {}
        box = self._caller.crop or overlay.get("crops_coords") or variables.get("crops_coords")
        return (int(box[0]), int(box[1]), int(box[2]), int(box[3])) if box else None

    def guess(self, learned: MaskArgument | None) -> MaskArgument | None:
        """As an earlier call has shown, or else by the names and colours that diffusers uses."""
        return next(
            (one for one in (learned, *self.usual) if one and one.name in self.by_name), None
        )

    def read(self, argument: MaskArgument | None) -> Inpainting | None:
        """None if there is no such picture, or if it keeps nothing."""
        if not argument or (mask := _pictures(self.by_name.get(argument.name), "L")) is None:
            return None
        mask = 1 - mask if argument.inverted else mask
        if argument.is_share:
            mask = ((HELD - (1 - mask)) / _SLOPE).clamp(0, 1)
        if self._box and self._pastes:
            return Inpainting(argument, mask, self._box)
        mask = cut(mask if argument.is_share else (mask >= 0.5).float(), self._box)
        return None if mask.min() == 1 else Inpainting(argument, mask, None)

    def sources(self, inpainting: Inpainting | None) -> Iterator[Tensor]:
        """Each picture that the pipeline may keep a part of, the likeliest first."""
        for name in sorted(self.by_name, key=lambda name: name not in _SOURCES):
            if "mask" in name.replace("masked", "") or (
                inpainting and inpainting.argument.name == name
            ):
                continue
            if (source := _pictures(self.by_name[name], "RGB")) is not None:
                yield source if self._pastes else cut(source, self._box)

    def other_masks(self, guess: Inpainting | None) -> Iterator[Inpainting]:
        """Each picture that is nearly black and white, taken as a mask both ways."""
        for name, value in self.by_name.items():
            first = _pictures(_first(value), "L")
            is_grey = first is not None and (first[..., ::4, ::4] - 0.5).abs().median() < 0.49
            if first is None or (is_grey and "mask" not in name):
                continue
            for found in map(self.read, (MaskArgument(name), MaskArgument(name, inverted=True))):
                if found and found.mask.any() and not (guess and found.is_like(guess)):
                    yield found

    def explain(
        self, put_back: Tensor, guess: MaskArgument | None, images: int, frames: int
    ) -> MaskArgument | None:
        """The picture that explains `put_back`, from `Edits`, if any does."""
        scores = dict[MaskArgument, float]()
        for name, value in self.by_name.items():
            if (grey := _pictures(value, "L")) is None:
                continue
            grey, pairs = cut(grey, self._box), []
            for mode in ("nearest", "bilinear", "area"):  # at a thin edge, they differ much
                small = for_each(interpolate(grey, put_back.shape[2:], mode=mode), images, frames)
                pairs.append(torch.stack([small.expand_as(put_back).flatten(), put_back.flatten()]))
            both = max(pairs, key=lambda one: abs(_correlation(one)))
            score = _correlation(both)
            longest = both[0].max() if score > 0 else 1 - both[0].min()
            if abs(score) < _FOLLOWS or put_back.max() < HELD * longest:
                continue
            is_share = bool(((both - 0.5).abs() < 0.45).all(0).float().mean() > 0.02)
            found = MaskArgument(name, score > 0, is_share)
            if guess and guess in (found, replace(found, is_share=True)):
                return guess
            scores[found] = abs(score) + bool(guess and guess.name == name)
        return max(scores, key=scores.__getitem__, default=None)


def _find_inputs(caller: CallInfo) -> Variables:
    """The arguments that may be pictures. What the pipeline gave to its processors overrides them,
    since a subclass may have renamed and inverted its own arguments."""
    variables, is_state = caller.variables, is_modular(caller.pipe)
    overlay = variables.get("mask_overlay_kwargs") or {}  # modular, whose inputs are resized
    if overlay.get("original_mask") and overlay.get("original_image"):
        return {"mask_image": overlay["original_mask"], "image": overlay["original_image"]}

    def is_input(name: str, value: object) -> bool:
        """On the call stack, or in a modular state, a tensor may be the pipeline's own work."""
        arrays = name in (*_MASKS[:-1], *_SOURCES) if is_state else caller.is_watched
        kinds = (Image.Image, np.ndarray, Tensor) if arrays else Image.Image
        return isinstance(_first(value), kinds) and not (is_state and name == "images")

    found = {k: v for k, v in variables.items() if not _NOT_PICTURES.search(k) and is_input(k, v)}
    return found | caller.preprocessed


def _pictures(value: object, mode: str, shrinks: bool = False) -> Tensor | None:
    """Any of diffusers' forms of images as (M, 1 or 3, H, W) in [0, 1], on the CPU."""
    if isinstance(value, list | tuple):
        parts = [_pictures(one, mode, mode == "RGB" and len(value) > 8) for one in value]
        found = [part for part in parts if part is not None]
        if not found or len(found) < len(parts):
            return None
        found = [resized(one, (found[0].shape[2], found[0].shape[3])) for one in found]
        return torch.cat(torch.broadcast_tensors(*found))
    if isinstance(value, Image.Image):
        value = np.array(value.convert(mode))[None] / np.float32(255)
    if not isinstance(value, np.ndarray | Tensor) or not 2 <= value.ndim <= 5:
        return None
    x = torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value).detach()
    if isinstance(value, np.ndarray) and x.ndim > 2 and x.shape[-1] in (1, 3):
        x = x.movedim(-1, -3)
    elif mode == "L" and x.ndim == 3:
        x = x[:, None]
    if x.ndim == 5:
        x = (x.transpose(1, 2) if x.shape[1] in (1, 3) else x).flatten(0, 1)
    x = x[(None,) * (4 - x.ndim)]
    if x.shape[1] not in (1, 3) or min(x.shape[2:]) < 4 or x.is_meta:  # latents, or tokens
        return None
    x = x.cpu().float()
    x = x / 255 if x.max() > 2 else x / 2 + 0.5 if x.min() < 0 else x
    x = x.mean(1, keepdim=True) if mode == "L" else x
    return resized(x, (_VIDEO_SIDE, _VIDEO_SIDE)) if shrinks else x


def _first(value: object) -> object:
    return _first(value[0]) if isinstance(value, list | tuple) and value else value


def _correlation(both: Tensor) -> float:
    return float(both.corrcoef()[0, 1]) if both.std(1).min() > 1e-3 else 0.0


def for_each(x: Tensor, images: int, frames: int) -> Tensor:
    """Input pictures as one for all, or one for each frame of each image."""
    if len(x) in (1, images * frames):
        return x
    if frames == 1:
        return x[torch.arange(images) % len(x)]
    return x[torch.linspace(0, len(x) - 1, frames).round().long().repeat(images)]


def spread_over(mask: Tensor, returned: ReturnedImages) -> Tensor:
    """Masks as one for all the returned frames, or one for each, at their size."""
    return interpolate(for_each(mask, *returned.counts), returned.size, mode="nearest-exact")


@dataclass
class KeptPixels:
    """Compares the returned pictures with the call's sources, and with what the VAE decoded.

    An inpainting model may tint the whole picture, and VACE redraws the frames under a black mask.
    What has moved away from the source is corrected like any other pixel.
    """

    returned: ReturnedImages
    inputs: Inputs
    decoded: Tensor | None  # thumbnails of the same frames, before any overlay
    is_blended: bool  # the source's latents were put back, so what is kept went through the VAE

    def free(self, guess: Inpainting | None) -> Tensor | None:
        """Which pixels may change: (frames or 1, 1, H, W) on the CPU, or None for all."""
        if guess is None:
            return self._free_of_copies(None)
        mask, keeps = guess.free(self.returned), self._keeps(guess)
        if keeps.all():
            return mask
        changed = self._free_of_copies(guess)
        if changed is None and not keeps.any():
            return None
        return mask.where(keeps.view(-1, 1, 1, 1), 1 if changed is None else mask.maximum(changed))

    def other_mask(
        self, guess: Inpainting | None, unsteered: Callable[[], ReturnedImages | None]
    ) -> Inpainting | None:
        """A mask that the pipeline has followed instead of `guess`: the source is kept outside it,
        and either the inside is new or the outside was overlaid.

        `unsteered()` gives the pictures as they were before the last step was steered. Under a
        mask that is read backwards, steering moves the very part that was kept.
        """
        if not (others := [*self.inputs.other_masks(guess)]):
            return None
        witnesses, lenient = [self], replace(self, decoded=None, is_blended=True)
        if guess and not lenient._keeps(guess).any() and (before := unsteered()):
            witnesses.append(replace(lenient, returned=before))
        needs_overlay = bool(guess and self._keeps(guess).all())
        for other in others:
            for source, witness in itertools.product(self.inputs.sources(other), witnesses):
                if witness._shows(source, other).all() and (
                    (not needs_overlay and witness._stands_out(source, other.mask, 2 * _DRIFT))
                    or witness._is_overlaid(1 - other.mask)
                ):
                    return other
        return None

    def _keeps(self, inpainting: Inpainting) -> Tensor:
        """For each frame, whether it shows any source outside the mask. True if there is none."""
        verdicts = [self._shows(source, inpainting) for source in self.inputs.sources(inpainting)]
        return torch.stack(verdicts).any(0) if verdicts else torch.tensor(True)

    def _shows(self, source: Tensor, inpainting: Inpainting) -> Tensor:
        errors = self._errors(source, (inpainting.mask < 0.01).float(), _COARSE)
        return errors <= (_DRIFT_IF_BLENDED if self.is_blended else _DRIFT)

    def _stands_out(self, others: Tensor, here: Tensor, least: float) -> bool:
        """Whether the returned frames differ from `others` under `here`, and hardly elsewhere."""
        inside, outside = (float(self._errors(others, w, _FINE).max()) for w in (here, 1 - here))
        return inside > max(3 * outside, least)

    def _is_overlaid(self, kept: Tensor) -> bool:
        """Whether the pipeline changed that region after decoding."""
        return self.decoded is not None and self._stands_out(self.decoded, kept, _LEVEL)

    def _free_of_copies(self, guess: Inpainting | None) -> Tensor | None:
        """With no mask that fits, as when a pipeline grows it or takes a box: all but the pixels
        that are the source's own, or but the frames with which a video begins."""
        if self.returned.counts[1] > 1:
            return None if guess else self._free_of_first_frames()
        if not guess and (
            self.decoded is None
            or not (thumbnails(self.returned.shown()) - self.decoded).abs().max() > _LEVEL
        ):
            return None
        for source in self.inputs.sources(guess):
            if source.shape[2:] == self.returned.size:
                moved = [one.abs().amax(1, True) > _LEVEL / 2 for one in self._differences(source)]
                # Only patches of at least 5×5 pixels count.
                copied = max_pool2d(1 - max_pool2d(torch.cat(moved).float(), 5, 1, 2), 5, 1, 2)
                if copied.any() and (guess or self._is_overlaid(copied)):
                    return 1 - copied
        return None

    def _free_of_first_frames(self) -> Tensor | None:
        for source in self.inputs.sources(None):
            free, given = torch.ones(self.returned.counts), thumbnails([source])
            for clip, frames in zip(self.returned.pictures, free, strict=True):
                shown = replace(self.returned, pictures=[clip]).shown()
                for i, (x, own) in enumerate(zip(shown, given, strict=False)):
                    if not (thumbnails([x]) - own).abs().mean() < _LEVEL / 2:
                        break
                    frames[i] = 0
            if not free.all():
                return free.view(-1, 1, 1, 1)
        return None

    def _errors(self, others: Tensor, weights: Tensor, side: int) -> Tensor:
        """For each frame, how far its local means are from those of `others` under `weights`, on
        average and in its worst channel. The means are over so many cells along a `side`."""
        errors = []
        for difference, weight in zip(self._differences(others), self._each(weights), strict=True):
            height, width = difference.shape[2:]
            weight = resized(weight, (height, width))
            cells = resized(difference * weight, (min(side, height), min(side, width))).abs()
            errors.append(cells.mean((0, 2, 3)).max() / weight.mean().clamp_min(1e-9))
        return torch.stack(errors)

    def _differences(self, others: Tensor) -> Iterator[Tensor]:
        for x, other in zip(self.returned.shown(), self._each(others), strict=True):
            size = min(x.shape[2], other.shape[2]), min(x.shape[3], other.shape[3])
            yield resized(colours(x).cpu(), size) - resized(other, size)

    def _each(self, x: Tensor) -> Tensor:
        images, frames = self.returned.counts
        return for_each(x, images, frames).expand(images * frames, -1, -1, -1).unsqueeze(1)
