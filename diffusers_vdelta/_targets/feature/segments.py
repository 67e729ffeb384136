"""What `Segmenter` and `LearnedSegments` share: from a score for each pixel to shares."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import one_hot

from ..._device import upload
from ..._files.images import ImageLike, read, working
from ..._files.writing import PathLike
from ..in_memory import each_image
from .colours import CELLS, ColourModel
from .resize import Size, resize, within

if TYPE_CHECKING:
    from transformers import PreTrainedModel

COUNTED_SIDE = 256  # pixels are counted on a picture of at most this size
_DRAWN_SIDE = 384  # and drawn on one of at least this


class Segments(ABC):
    """Maps images (N, C, H, W) in [0, 1] to the share of each that every segment covers, (N, m).

    The shares count pixels by their best score. Their gradient is that of the mean probabilities.
    """

    names: tuple[str, ...]  # of the m segments
    batch_size = 4  # images in each call of the model
    colours: ColourModel | None = None  # steers in the model's place, if there were examples

    _groups: Tensor  # (labels,): the segment that each of the model's labels belongs to

    @abstractmethod
    def _logits(self, x: Tensor) -> Tensor:
        """(N, labels, h, w) for RGB images, at any resolution."""

    def _best(self, logits: Tensor, size: Size) -> Tensor:
        """(H, W): the best label of each pixel, once the logits (labels, h, w) have that size."""
        return resize(logits, size).argmax(0)

    def __call__(self, images: Tensor) -> Tensor:
        if not (isinstance(images, Tensor) and images.ndim == 4 and images.is_floating_point()):
            images = read(images).x
        with torch.set_grad_enabled(images.requires_grad and torch.is_grad_enabled()):
            return torch.cat([self._shares(x) for x in working(images).split(self.batch_size)])

    def _shares(self, x: Tensor) -> Tensor:
        logits = self._logits(as_rgb(x))
        members = upload(torch.eye(len(self.names))[self._groups], x)
        labels = torch.arange(len(members), device=x.device)[:, None]
        best = (self._best(one, within(x, COUNTED_SIDE)).flatten() for one in logits.detach())
        shares = torch.stack([(one == labels).to(x.dtype).mean(1) for one in best])
        soft = logits.softmax(1).mean((2, 3))
        shares = shares + (soft - soft.detach())  # NaN in the logits comes through too
        return (shares[:, :, None] * members).sum(1)

    def _cell_shares(self, logits: Tensor) -> Tensor:
        """(N, m, 12, 12) on the host: what a `ColourModel` learns from."""
        size = 4 * CELLS[0], 4 * CELLS[1]
        best = self._groups[torch.stack([self._best(one, size) for one in logits]).cpu()]
        return resize(one_hot(best, len(self.names)).movedim(3, 1).float(), CELLS)

    @torch.no_grad()
    def segment(self, images: ImageLike) -> Tensor:
        """The index in `names` of each pixel's segment, (N, H, W)."""
        x = working(read(images).x)
        size = x.shape[2], x.shape[3]
        best = [self._best(self._logits(as_rgb(one))[0], size) for one in x.split(1)]
        return self._groups.to(x.device)[torch.stack(best)]

    def draw(self, image: ImageLike) -> Image.Image:
        """The picture with each segment tinted, and labelled with its name and its share.

        The images of a batch are drawn side by side.
        """
        x = working(read(image).x)
        zoom = -(-_DRAWN_SIDE // max(x.shape[2:]))
        size = zoom * x.shape[2], zoom * x.shape[3]
        page = Image.new("RGB", (len(x) * (size[1] + 4) - 4, size[0]), "white")
        for i, one in enumerate(x.detach().split(1)):
            with torch.no_grad():
                segments = self._groups[self._best(self._logits(as_rgb(one))[0], size).cpu()]
            picture = resize(as_rgb(one).cpu(), size)[0].permute(1, 2, 0)
            page.paste(
                self._tinted(picture, segments, self(one)[0].tolist()), (i * (size[1] + 4), 0)
            )
        return page

    def _tinted(self, picture: Tensor, segments: Tensor, shares: list[float]) -> Image.Image:
        from matplotlib import colormaps

        colours = colormaps["tab10"](np.arange(len(self.names)) % 10)[:, :3]
        pixels = 0.55 * picture.clamp(0, 1).numpy() + 0.45 * colours[segments.numpy()]
        tinted = Image.fromarray((255 * pixels).round().astype(np.uint8))
        line = max(tinted.size) // 20
        pen, font = ImageDraw.Draw(tinted), ImageFont.load_default(0.8 * line)
        for row, j in enumerate(j for j, share in enumerate(shares) if share >= 0.005):
            text, place = f"{self.names[j]}: {shares[j]:.0%}", (line // 3, (row + 0.3) * line)
            fill = tuple(round(255 * value) for value in colours[j])
            left, top, right, bottom = pen.textbbox(place, text, font)
            pen.rectangle((left - 2, top - 2, right + 2, bottom + 2), fill)
            pen.text(place, text, "white", font)
        return tinted


def as_rgb(x: Tensor) -> Tensor:
    if x.shape[1] not in (1, 3):
        raise ValueError(f"A segmenter takes grey or RGB images, got {x.shape[1]} channels.")
    return x.expand(-1, 3, -1, -1)


def batches(images: ImageLike | Iterable[ImageLike], size: int) -> Iterator[Tensor]:
    """A folder, a batch or an iterable, as RGB batches of at most `size`."""
    for image in each_image(images):
        yield from as_rgb(working(read(image).x.detach())).split(size)


def cells_of(x: Tensor) -> Tensor:
    return resize(x, CELLS).float().cpu()


@contextmanager
def _evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Switch dropout and the like off, then back on wherever they were."""
    training = [module for module in model.modules() if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True


class Network:
    """A transformers model. One that is loaded here follows the images to their device. One that
    the user has loaded stays where and as it is, and the images come to it."""

    def __init__(
        self, model: "PathLike | PreTrainedModel", load: Callable[[PathLike], "PreTrainedModel"]
    ):
        is_name = isinstance(model, str | os.PathLike)
        with torch.inference_mode(False):
            self.model: PreTrainedModel = load(model).requires_grad_(False) if is_name else model
        self._is_ours = is_name

    def __call__(self, pixels: Tensor, **options: bool) -> dict[str, Tensor]:
        """The outputs that are tensors, with the dtype and the device of `pixels`."""
        model = self.model
        if self._is_ours and model.device != pixels.device and not pixels.is_cpu:
            with torch.inference_mode(False):
                model.to(pixels.device)
        device = pixels.device if model.device.type == "meta" else model.device  # offloaded
        with _evaluating(model):
            found = model(
                pixel_values=pixels.to(model.dtype).to(device), return_dict=True, **options
            )
        return {k: upload(v, pixels) for k, v in found.items() if isinstance(v, Tensor)}
