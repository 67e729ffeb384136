"""Reading a label map, and telling its regions from compression noise and soft edges."""

import os

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._warnings import warn
from .colour import check_pixels
from .image_files import decode_file, decode_pil
from .images import ImageLike, as_tensor, read

MAX_REGIONS = 1024
_NOISE = 40  # grey levels within which a colour is taken for a noisy copy of another


def read_label_map(source: ImageLike) -> tuple[np.ndarray, list[int | str]]:
    """Indices (H, W) into the names of the regions: integers or "#rrggbb", in ascending order."""
    name = str(source) if isinstance(source, str | os.PathLike) else "The label map"
    if isinstance(source, str | os.PathLike | Image.Image):
        array = decode_pil(source) if isinstance(source, Image.Image) else decode_file(source)
        are_ids = array.shape[2] == 1 and array.dtype.kind != "f" and array.dtype.char not in "BH"
        source = array[..., 0].astype(np.int64) if are_ids else source
    values = _integer_labels(source)
    if values is None:
        values, are_colours = _picture_labels(source, name)
    else:
        check_pixels(values.shape[0], values.shape[1], name)
        are_colours = False
        if values.dtype == np.uint8:  # it may well come from a picture
            values = _clean(values.astype(np.int64) * 0x010101, name) & 0xFF
    found, labels = np.unique(values, return_inverse=True)
    if len(found) > MAX_REGIONS:
        raise ValueError(
            f"{name} has {len(found):,} regions, beyond the limit of {MAX_REGIONS:,}. Paint "
            "each region in one flat colour, or use a grid."
        )
    if len(found) == 1 and are_colours:
        raise ValueError(
            f"{name} is all one colour, so it marks no regions. Transparency counts as white: "
            "paint the regions in other colours."
        )
    names: list[int | str] = [
        f"#{value:06x}" if are_colours else int(value) for value in found.tolist()
    ]
    return labels.reshape(values.shape), names


def _picture_labels(source: ImageLike, name: str) -> tuple[np.ndarray, bool]:
    """The label of each pixel, and whether labels are colours."""
    batch = read(source)
    if len(batch.x) != 1:
        raise ValueError(f"{name} is a batch of {len(batch.x)}. Make one target for each map.")
    x = batch.x[0].detach().cpu()
    levels = (x * 255).round().long()
    if batch.dtype == torch.uint16 and len(x) == 1 and len(levels.unique()) < len(x.unique()):
        return (x[0] * 65535).round().long().numpy(), False  # ids that 8 bits would merge
    red, green, blue = levels.expand(3, -1, -1).numpy()
    return _clean(red << 16 | green << 8 | blue, name), True


def _integer_labels(source: ImageLike) -> np.ndarray | None:
    """The source itself, if it is a 2-D array of whole numbers."""
    if not isinstance(source, np.ndarray | Tensor) or source.ndim != 2 or 0 in source.shape:
        return None
    values = as_tensor(source).detach().cpu()
    if not values.is_floating_point():
        return values.numpy()
    whole = values.isfinite().all() and torch.equal(values, values.round())
    return values.long().numpy() if whole else None


def _rgb(colours: np.ndarray) -> np.ndarray:
    return (colours[..., None] >> np.array([16, 8, 0])) & 0xFF


def _clean(colours: np.ndarray, name: str) -> np.ndarray:
    """Snap stray colours to the main ones, which are those that fill whole 3×3 patches."""
    height, width = colours.shape
    if min(height, width) < 16:  # so small a map is drawn pixel by pixel
        return colours
    found, index, counts = np.unique(colours, return_inverse=True, return_counts=True)
    index = index.reshape(colours.shape)
    centre, flat = index[1:-1, 1:-1], np.ones((height - 2, width - 2), bool)
    for i, j in np.ndindex(3, 3):
        flat &= index[i : i + height - 2, j : j + width - 2] == centre
    solid = np.bincount(centre[flat], minlength=len(found))
    if (solid == 0).sum() < 3:
        return colours

    rgb = _rgb(found)
    distance, nearest = np.full(len(found), 256), np.zeros(len(found), int)
    for main in np.argsort(-solid, kind="stable")[:MAX_REGIONS]:
        if solid[main] > colours.size / 2000 and distance[main] > _NOISE:
            gap = np.abs(rgb - rgb[main]).max(1)
            nearest[gap < distance] = main
            distance = np.minimum(distance, gap)
    regions = len(np.unique(nearest))
    literal = "To keep every value as a region, pass a 2-D int64 array."
    if (
        regions < 2
        or solid.sum() < colours.size / 10
        or counts[distance > _NOISE].sum() > colours.size / 4
    ):
        raise ValueError(
            f"{name} has {len(found):,} colours and no few flat ones among them. Paint each "
            f"region in one flat colour and save it as PNG. {literal}"
        )
    warn(
        f"{name} has {len(found):,} colours, as from JPEG noise or anti-aliased edges. They were "
        f"merged into its {regions} main ones. {literal}"
    )
    return found[nearest][index]
