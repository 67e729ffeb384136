"""Which arguments of a call may be an inpainting mask and its source, and the best guess.

Pipelines differ in the names, and in which colour means "repaint". The guess steers the run;
what the pipeline put back between its steps then decides, or else `kept.py`, by what it returned.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from .caller import Box, CallInfo, Grid
from .parts import Pipeline, Variables, is_modular
from .postprocess import cut, resized

_MASKS = ("mask_image", "control_mask", "mask_video", "mask")
_SOURCES = ("image", "control_image", "video", "original_image")
_NOT_PICTURES = re.compile("embed|latent|attention|adapter|sigmas|timesteps|audio")
_VIDEO_SIDE = 128  # the frames of a source are kept this small
# Of a mask that gives a share of the run: what is put back for so long stays, and so much less
# is wholly free. The slope between them leaves no seam.
HELD, _SLOPE = 0.75, 0.25
_FOLLOWS = 0.7  # the correlation from which a picture explains where the source was put back


@dataclass(frozen=True)
class MaskArgument:
    name: str
    inverted: bool = False  # black means "repaint"
    is_share: bool = False  # grey keeps the source for a share of the run: differential diffusion


_LEARNED: WeakKeyDictionary[Pipeline, MaskArgument] = WeakKeyDictionary()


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


def _inputs(caller: CallInfo) -> Variables:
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


def has_pictures(caller: CallInfo) -> bool:
    return bool(_inputs(caller))


def has_mask(caller: CallInfo) -> bool:
    """Whether a picture of the call is named like a mask."""
    return any(re.search("mask|map$", name) for name in _inputs(caller))


def _crop(caller: CallInfo) -> Box | None:
    overlay = caller.variables.get("mask_overlay_kwargs") or {}
    box = caller.crop or overlay.get("crops_coords") or caller.variables.get("crops_coords")
    return (int(box[0]), int(box[1]), int(box[2]), int(box[3])) if box else None


def sources(caller: CallInfo, besides: str = "") -> Iterator[Tensor]:
    """Each picture that the pipeline may keep a part of, the likeliest first."""
    inputs, box = _inputs(caller), None if caller.conventions.pastes_crop else _crop(caller)
    for name in sorted(inputs, key=lambda name: name not in _SOURCES):
        is_source = name != besides and "mask" not in name.replace("masked", "")
        if is_source and (source := _pictures(inputs[name], "RGB")) is not None:
            yield cut(source, box) if box else source


def for_each(x: Tensor, images: int, frames: int) -> Tensor:
    """Input pictures as one for all, or one for each frame of each image."""
    if len(x) in (1, images * frames):
        return x
    if frames == 1:
        return x[torch.arange(images) % len(x)]
    return x[torch.linspace(0, len(x) - 1, frames).round().long().repeat(images)]


@dataclass
class Inpainting:
    argument: MaskArgument
    mask: Tensor  # (M, 1, H, W) over the returned picture, 1 where the model draws
    box: Box | None  # where the decoded image is pasted, if it is

    def free(self, images: int, frames: int, size: Grid) -> Tensor:
        return interpolate(for_each(self.mask, images, frames), size, mode="nearest-exact")

    def is_like(self, other: "Inpainting") -> bool:
        ours, theirs = (resized(one.mask.mean(0, keepdim=True), (16, 16)) for one in (self, other))
        return bool((ours - theirs).abs().max() < 0.25)

    def drawn(self, size: Grid) -> Tensor:
        """(H, W): where every decoded image, at this size, is wholly the model's."""
        mask = cut(self.mask, self.box) if self.box else self.mask
        return resized(mask.amin(0, keepdim=True), size)[0, 0] > 0.99


def read_mask(caller: CallInfo, argument: MaskArgument | None) -> Inpainting | None:
    """None if there is no such picture, or if it keeps nothing."""
    if not argument or (mask := _pictures(_inputs(caller).get(argument.name), "L")) is None:
        return None
    mask, box = 1 - mask if argument.inverted else mask, _crop(caller)
    if argument.is_share:
        mask = ((HELD - (1 - mask)) / _SLOPE).clamp(0, 1)
    if box and caller.conventions.pastes_crop:
        return Inpainting(argument, mask, box)
    mask = cut(mask, box) if box else mask
    mask = mask if argument.is_share else (mask >= 0.5).float()
    return None if mask.min() == 1 else Inpainting(argument, mask, None)


def usual_masks(caller: CallInfo) -> list[MaskArgument]:
    return [MaskArgument(name, caller.conventions.inverts_mask) for name in _MASKS]


def guess_mask(caller: CallInfo) -> MaskArgument | None:
    """As an earlier call has shown, or else by the names and the colours that diffusers uses."""
    if caller.pipe is None:
        return None
    inputs, known = _inputs(caller), (_LEARNED.get(caller.pipe), *usual_masks(caller))
    return next((one for one in known if one and one.name in inputs), None)


def find_inpainting(caller: CallInfo) -> Inpainting | None:
    return read_mask(caller, guess_mask(caller))


def _correlation(both: Tensor) -> float:
    return float(both.corrcoef()[0, 1]) if both.std(1).min() > 1e-3 else 0.0


def followed_mask(
    caller: CallInfo, put_back: Tensor, images: int, frames: int
) -> MaskArgument | None:
    """The picture of the call that explains `put_back`, from `Edits`, if any does."""
    guess, box, scores = guess_mask(caller), _crop(caller), dict[MaskArgument, float]()
    for name, value in _inputs(caller).items():
        if (grey := _pictures(value, "L")) is None:
            continue
        grey, pairs = cut(grey, box) if box else grey, []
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


def learn_mask(caller: CallInfo, argument: MaskArgument | None) -> bool:
    """Remember the mask that a call followed. True if that is not the one that was guessed."""
    if not argument or caller.pipe is None or argument == guess_mask(caller):
        return False
    _LEARNED[caller.pipe] = argument
    return True


def other_inpaintings(caller: CallInfo, guess: Inpainting | None) -> Iterator[Inpainting]:
    """Each picture of the call that is nearly black and white, taken as a mask both ways."""
    for name, value in _inputs(caller).items():
        first = _pictures(_first(value), "L")
        is_grey = first is not None and (first[..., ::4, ::4] - 0.5).abs().median() < 0.49
        if first is None or (is_grey and "mask" not in name):
            continue
        for argument in (MaskArgument(name), MaskArgument(name, inverted=True)):
            found = read_mask(caller, argument)
            if found and found.mask.any() and not (guess and found.is_like(guess)):
                yield found
