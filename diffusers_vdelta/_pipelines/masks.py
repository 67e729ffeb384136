"""The inpainting mask of a call, and the postprocessing that follows from its arguments."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from .caller import CallInfo
from .parts import is_modular
from .postprocess import Box, CenterCrop, MaskedOutput, PastedCrop, Postprocess, cut, resized
from .sizes import Grid

_MASKS = ("mask_image", "control_mask", "mask_video", "mask")
_SOURCES = ("image", "control_image")


def _pictures(value: object, mode: str) -> Tensor | None:
    """Any of diffusers' forms of images as (M, 1 or 3, H, W) in [0, 1], on the CPU."""
    if isinstance(value, list | tuple):
        parts = [_pictures(one, mode) for one in value]
        found = [part for part in parts if part is not None]
        if not found or len(found) < len(parts):
            return None
        return torch.cat([resized(one, (found[0].shape[2], found[0].shape[3])) for one in found])
    if isinstance(value, Image.Image):
        value = np.array(value.convert(mode))[None] / np.float32(255)
    if not isinstance(value, np.ndarray | Tensor) or not 2 <= value.ndim <= 5:
        return None
    x = torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value).float().cpu()
    if x.ndim == 5:
        x = x.transpose(1, 2).flatten(0, 1)
    elif isinstance(value, np.ndarray) and x.ndim > 2 and x.shape[-1] in (1, 3):
        x = x.movedim(-1, -3)
    elif mode == "L" and x.ndim == 3:
        x = x[:, None]
    x = x.detach()[(None,) * (4 - x.ndim)]
    if x.shape[1] not in (1, 3) or min(x.shape[2:]) < 4:  # latents, or a mask of tokens
        return None
    x = x / 255 if x.max() > 2 else x / 2 + 0.5 if x.min() < 0 else x
    return x.mean(1, keepdim=True) if mode == "L" else x


def _argument(caller: CallInfo, names: tuple[str, ...], mode: str) -> Tensor | None:
    """On the stack, or in a modular state, a tensor of that name may be the pipeline's own."""
    for name in names:
        value = caller.variables.get(name)
        first = value[0] if isinstance(value, list) and value else value
        is_input = name != "mask" if is_modular(caller.pipe) else caller.is_watched
        usable = is_input or isinstance(first, Image.Image)
        if usable and (found := _pictures(value, mode)) is not None:
            return found
    return None


def _crop(caller: CallInfo) -> Box | None:
    box = caller.crop or caller.variables.get("crops_coords")
    return (int(box[0]), int(box[1]), int(box[2]), int(box[3])) if box else None


@dataclass
class Inpainting:
    mask: Tensor  # (M, 1, H, W) over the returned picture, 1 where the model draws
    source: Tensor | None
    box: Box | None  # where the decoded image is pasted, if it is

    def rows(self, x: Tensor, images: int, frames: int) -> Tensor:
        """One for all, or one for each frame of each image."""
        if len(x) == 1:
            return x
        if frames == 1:
            return x[torch.arange(images) % len(x)]
        return x[torch.linspace(0, len(x) - 1, frames).round().long().repeat(images)]

    def free(self, images: int, frames: int, size: Grid) -> Tensor:
        return interpolate(self.rows(self.mask, images, frames), size, mode="nearest-exact")

    def drawn(self, size: Grid) -> Tensor:
        """(H, W): where every decoded image, at this size, is wholly the model's."""
        mask = cut(self.mask, self.box) if self.box else self.mask
        return resized(mask.amin(0, keepdim=True), size)[0, 0] > 0.99


def find_inpainting(caller: CallInfo) -> Inpainting | None:
    if overlay := caller.variables.get("mask_overlay_kwargs"):  # modular, with resized inputs
        given = {"mask_image": overlay.get("original_mask"), "image": overlay.get("original_image")}
        caller = replace(caller, variables={**overlay, **given}) if all(given.values()) else caller
    if caller.pipe is None or (mask := _argument(caller, _MASKS, "L")) is None:
        return None
    if caller.is_a("RePaint"):  # the one pipeline whose mask is black where it draws
        mask = 1 - mask
    source, box = _argument(caller, _SOURCES, "RGB"), _crop(caller)
    if box and source is not None and caller.conventions.pastes_crop:
        return Inpainting(mask, resized(source, (mask.shape[2], mask.shape[3])), box)
    if box:
        mask, source = cut(mask, box), None if source is None else cut(source, box)
    mask = (mask >= 0.5).float()
    return None if mask.all() else Inpainting(mask, source, None)


def _asked_aspect(caller: CallInfo) -> float | None:
    variables = caller.variables
    if not (variables.get("use_resolution_binning") and caller.conventions.crops_to_size):
        return None
    height, width = (variables.get(f"orig_{n}") or variables.get(n) for n in ("height", "width"))
    return width / height if height and width else None


def find_postprocess(
    caller: CallInfo, inpainting: Inpainting | None, images: int, frames: int
) -> Postprocess:
    if inpainting is None:
        return CenterCrop(aspect) if (aspect := _asked_aspect(caller)) else Postprocess()
    mask = inpainting.rows(inpainting.mask, images, frames)
    if inpainting.source is None or frames > 1:
        return MaskedOutput(mask)
    source = inpainting.rows(inpainting.source, images, frames)
    return (
        PastedCrop(mask, source, inpainting.box) if inpainting.box else MaskedOutput(mask, source)
    )
