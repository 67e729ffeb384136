"""Images that are in memory, as a source for the writers of files."""

from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from .images import Picture, Strips
from .media import Media
from .metadata import Metadata


class InMemory(Media):
    """One PIL image, array or tensor. An array may be a batch, which stands for frames."""

    path = Path("The image")

    def __init__(self, image: Picture):
        self._image, strips = image, Strips(image, keep_alpha=True)
        self.times, self.channels = [Fraction(0)] * (strips.shape[0] + 1), strips.shape[1]
        self.size, self.has_alpha = strips.size, strips.has_alpha
        self.bits = 16 if strips.dtype == torch.uint16 else 8  # floats are saved as diffusers does

    def frame(self, index: int) -> np.ndarray:
        image = self._image
        if not isinstance(image, Image.Image) and image.ndim == 4:
            image = image[index : index + 1]
        strips = Strips(image, keep_alpha=True)
        x, alpha = strips.rows(0, self.size[0]), strips.alpha
        if self.has_alpha:
            x = torch.cat([x, torch.ones_like(x[:, :1]) if alpha is None else alpha], 1)
        return x[0].detach().cpu().float().numpy()

    @cached_property
    def metadata(self) -> Metadata:
        return Metadata.of(self._image) if isinstance(self._image, Image.Image) else Metadata()
