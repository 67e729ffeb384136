"""The photographs, which ship with scikit-image, and square views of them.

Credits, as scikit-image gives them: astronaut, NASA (public domain); cat, Stefan van der Walt
(CC0); coffee, Rachel Michetti (CC0); rocket, SpaceX (public domain); tissue, the Center for
Microscopy and Molecular Imaging (no known restrictions); camera, Lav Varshney (CC0).
"""

import functools

import numpy as np
import torch
from PIL import Image
from torch import Tensor

SIDE = 96  # of a view
_LOADERS = {
    "astronaut": "astronaut",
    "cat": "chelsea",
    "coffee": "coffee",
    "rocket": "rocket",
    "tissue": "immunohistochemistry",
    "camera": "camera",
}
SCENES = list(_LOADERS)


@functools.cache
def photograph(scene: str, short_side: int = 2 * SIDE) -> Tensor:
    """(3, H, W) in [0, 1]."""
    from skimage import data

    image = Image.fromarray(getattr(data, _LOADERS[scene])()).convert("RGB")
    size = [round(n * short_side / min(image.size)) for n in image.size]
    return torch.tensor(np.array(image.resize(size, Image.LANCZOS))).permute(2, 0, 1) / 255


def random_view(scene: str, rng: np.random.Generator, short_side: int = 2 * SIDE) -> Tensor:
    photo = photograph(scene, short_side)
    top, left = (rng.integers(n - SIDE + 1) for n in photo.shape[1:])
    return photo[:, top : top + SIDE, left : left + SIDE]


def all_views(scene: str, stride: int, short_side: int = 2 * SIDE) -> Tensor:
    """(N, 3, SIDE, SIDE)."""
    views = photograph(scene, short_side).unfold(1, SIDE, stride).unfold(2, SIDE, stride)
    return views.flatten(1, 2).transpose(0, 1)
