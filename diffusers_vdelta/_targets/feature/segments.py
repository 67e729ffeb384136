"""What `Segmenter` and `LearnedSegments` share: from a model's score for each pixel to shares.

Every step on the way has a gradient, on every device: resizing, the image processor, the model,
and a small model of the segments' colours that can steer in its place.
"""

import difflib
import functools
import itertools
import logging
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate, one_hot, silu

from ..._device import full_precision, upload
from ..._files.images import ImageLike, read, working
from ..._files.writing import PathLike
from ..checks import each_image

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedModel

Size = tuple[int, int]
Label = int | str
Group = Label | Iterable[Label] | None  # None stands for all labels that no other group has

COUNTED_SIDE = 256  # pixels are counted on a picture of at most this size
_DRAWN_SIDE = 384  # and drawn on one of at least this
_LOGGER = logging.getLogger("diffusers_vdelta")

CELLS = (12, 12)  # that a `ColourModel` sees
_INPUTS, _WIDTH = 30, 64
_BATCH, _RATE, _DECAY = 16, 1e-2, 0.05
_FEWEST_STEPS, _MOST_STEPS = 100, 800
_USELESS = 0.95  # its loss over that of guessing without colours, from which it is not kept


class Segments(ABC):
    """Maps images (N, C, H, W) in [0, 1] to the share of each that every segment covers, (N, m).

    The shares count pixels by their best score. Their gradient is that of the mean probabilities.
    """

    names: tuple[str, ...]  # of the m segments
    batch_size = 4  # images in each call of the model
    colours: "ColourModel | None" = None  # steers in the model's place, if there were examples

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
        labels = torch.arange(len(self._groups), device=x.device)[:, None]
        best = (self._best(one, within(x, COUNTED_SIDE)).flatten() for one in logits.detach())
        shares = torch.stack([(one == labels).to(x.dtype).mean(1) for one in best])
        soft = logits.softmax(1).mean((2, 3))
        shares = shares + (soft - soft.detach())  # NaN in the logits comes through too
        return merged(shares, self._groups, len(self.names))

    def _cell_shares(self, logits: Tensor) -> Tensor:
        """(N, m, 12, 12) on the host: what a `ColourModel` learns from."""
        size = 4 * CELLS[0], 4 * CELLS[1]
        best = self._groups[torch.stack([self._best(one, size) for one in logits]).cpu()]
        return resize(one_hot(best, len(self.names)).movedim(3, 1).float(), CELLS)

    @torch.no_grad()
    def segment(self, images: ImageLike) -> Tensor:
        """The index in `names` of each pixel's segment, (N, H, W)."""
        x = working(read(images).x)
        return torch.stack([self._segmented(one, (x.shape[2], x.shape[3])) for one in x.split(1)])

    @torch.no_grad()
    def _segmented(self, image: Tensor, size: Size) -> Tensor:
        """(H, W) of that `size`: the segments of one image, (1, C, H, W)."""
        return self._groups.to(image.device)[self._best(self._logits(as_rgb(image))[0], size)]

    def draw(self, image: ImageLike) -> Image.Image:
        """The picture with each segment tinted, and labelled with its name and its share.

        The images of a batch are drawn side by side.
        """
        x = working(read(image).x)
        zoom = -(-_DRAWN_SIDE // max(x.shape[2:]))
        size = zoom * x.shape[2], zoom * x.shape[3]
        page = Image.new("RGB", (len(x) * (size[1] + 4) - 4, size[0]), "white")
        for i, one in enumerate(x.detach().split(1)):
            picture = resize(as_rgb(one).cpu(), size)[0].permute(1, 2, 0)
            tinted = self._tinted(picture, self._segmented(one, size).cpu(), self(one)[0].tolist())
            page.paste(tinted, (i * (size[1] + 4), 0))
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


# Classes by name, and groups of them


def group_labels(groups: Sequence[Group], names: Sequence[str]) -> Tensor:
    """The index of each name's group. Names in none go to the group None, or else to a last one."""
    rest = [j for j, group in enumerate(groups) if group is None]
    found: dict[int, int] = {}
    for j, group in enumerate(groups):
        for i in (i for label in _labels_in(group) for i in _find(label, names)):
            if found.setdefault(i, j) != j:
                raise ValueError(f"The class {names[i]!r} is named twice. Name each class once.")
    if len(rest) > 1 or not groups:
        raise ValueError("Give at least one group, and make one of them None at most.")
    other = rest[0] if rest else len(groups)
    return torch.tensor([found.get(i, other) for i in range(len(names))])


def merged(shares: Tensor, groups: Tensor, count: int) -> Tensor:
    """(N, count): the sum of the `shares` in each group. `groups` has the group of each."""
    return (shares[:, :, None] * upload(torch.eye(count)[groups], shares)).sum(1)


def name_of(group: Group, names: Sequence[str]) -> str:
    own = (one if isinstance(one, str) else names[one] for one in _labels_in(group))
    return ", ".join(own) or "other"


def _labels_in(group: Group) -> list[Label]:
    if isinstance(group, Iterable) and not isinstance(group, str):
        return [*group]
    return [] if group is None else [group]


def _find(label: Label, names: Sequence[str]) -> list[int]:
    """A label is an index, a whole name, or one of the synonyms in a name like "sea, ocean"."""
    if isinstance(label, Integral) and 0 <= int(label) < len(names):
        return [int(label)]
    wanted, plain = str(label).strip().lower(), [name.strip().lower() for name in names]
    synonyms = [re.split(r"\s*[,;]\s*", name) for name in plain]
    found = [i for i, name in enumerate(plain) if name == wanted]
    if found := found or [i for i, own in enumerate(synonyms) if wanted in own]:
        return found
    close = difflib.get_close_matches(wanted, [word for own in synonyms for word in own])
    listed = ", ".join(map(repr, close or names[:12])) + ", ..." * (not close and len(names) > 12)
    raise ValueError(
        f"There is no class {label!r}. {'Did you mean' if close else 'Use one of'} {listed}"
        f"{'?' if close else '.'} A segmenter lists them all in its attribute names."
    )


# The model of colours


class ColourModel:
    """A perceptron from RGB images to logits (N, 12, 12, m). A layer's last row is its bias.

    A diffusion model settles its layout while its estimates are still blurred. A segmenter reads
    those wrongly, and its gradient on them is mostly noise. This model sees only 12×12 cells of
    colour, and is trained on blurred pictures too. Its gradient cannot be a faint pattern: it
    paints.
    """

    def __init__(self, layers: Sequence[Tensor]):
        self.layers = [*layers]

    @staticmethod
    def shapes(count: int) -> list[tuple[int, int]]:
        return [(n + 1, m) for n, m in itertools.pairwise((_INPUTS, _WIDTH, _WIDTH, count))]

    def __call__(self, x: Tensor) -> Tensor:
        y = _neighbourhoods(resize(x, CELLS))
        with full_precision(x):
            for i, layer in enumerate(upload(one, x) for one in self.layers):
                y = (silu(y) if i else y) @ layer[:-1] + layer[-1]
        return y

    @classmethod
    def fit(cls, cells: Tensor, shares: Tensor, generator: torch.Generator) -> "ColourModel | None":
        """From pictures (N, 3, 12, 12) and each cell's shares (N, m, 12, 12), on the host.

        None if colours say next to nothing about the segments.
        """
        steps = min(max(10 * len(cells), _FEWEST_STEPS), _MOST_STEPS)

        def noise(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float32)

        with torch.inference_mode(False), torch.enable_grad(), full_precision(cells):
            cells, shares = cells.clone(), shares.movedim(1, 3).clone()
            shapes = cls.shapes(shares.shape[3])
            model = cls([(noise(n, m) / (3 * n) ** 0.5).requires_grad_() for n, m in shapes])
            optimiser, losses = torch.optim.AdamW(model.layers, _RATE, weight_decay=_DECAY), []
            for step in range(steps):
                picks = torch.randint(len(cells), (_BATCH,), generator=generator)
                x = cells[picks]
                x = x.lerp(_blurred(x, 5), noise(_BATCH, 1, 1, 1).mul(1.7).sigmoid())
                x = x * (1 + 0.08 * noise(_BATCH, 1, 1, 1)) + 0.02 * noise(_BATCH, 3, 1, 1)
                logits = model(x + 0.015 * noise(*x.shape))
                loss = -(logits.log_softmax(3) * shares[picks]).sum(3).mean()
                optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                losses.append(loss.item())
            guessing = torch.special.entr(shares.mean((0, 1, 2))).sum()
            is_useful = sum(losses[-20:]) / 20 < _USELESS * guessing
            return cls([layer.detach() for layer in model.layers]) if is_useful else None


def cells_of(x: Tensor) -> Tensor:
    return resize(x, CELLS).float().cpu()


def _neighbourhoods(cells: Tensor) -> Tensor:
    """(N, 12, 12, 30): the colours of the 3×3 cells around each, and of its wider surroundings."""
    padded = torch.cat([cells[:, :, :1], cells, cells[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    near = [padded[..., i : i + CELLS[0], j : j + CELLS[1]] for i in range(3) for j in range(3)]
    return 4 * (torch.cat([*near, _blurred(cells, 4)], 1).movedim(1, 3) - 0.5)


def _blurred(x: Tensor, side: int) -> Tensor:
    return resize(resize(x, (side, side)), CELLS)


# Running a transformers model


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
        values = pixels.to(model.dtype).to(device)
        training = [module for module in model.modules() if module.training]
        try:
            for module in training:  # dropout and the like are off for this call only
                module.training = False
            found = model(pixel_values=values, return_dict=True, **options)
        finally:
            for module in training:
                module.training = True
        return {k: upload(v, pixels) for k, v in found.items() if isinstance(v, Tensor)}


class Preprocess:
    """A transformers image processor, done again in torch so that it has a gradient.

    The size and the colours are read off what `processor` makes of flat pictures, so it does not
    matter which of its options it honours. MobileViT's gives BGR, and never normalises.

    Where the processor would crop or pad, the whole picture is resized: all of it has to count.
    """

    def __init__(self, processor: "BaseImageProcessor"):
        self._processor, self._sizes = processor, dict[Size, Size]()
        is_bicubic = getattr(processor, "resample", 0) == Image.Resampling.BICUBIC
        self._mode = "bicubic" if is_bicubic else "bilinear"
        outputs = (self._flat(colour, (64, 64)) for colour in ("black", "red", "lime", "blue"))
        centres = [x[:, x.shape[1] // 2, x.shape[2] // 2].tolist() for x in outputs]
        self._black, self._primaries = centres[0], centres[1:]

    def _flat(self, colour: str, size: Size) -> Tensor:
        picture = Image.new("RGB", (size[1], size[0]), colour)
        return self._processor(images=[picture], return_tensors="pt")["pixel_values"][0]

    def colours(self, x: Tensor) -> Tensor:
        """RGB images in [0, 1] as the model's values."""
        black, primaries = (
            upload(torch.tensor(v), x)[..., None, None] for v in (self._black, self._primaries)
        )
        return black + sum(x[:, i, None] * (primaries[i] - black) for i in range(3))

    def __call__(self, x: Tensor) -> Tensor:
        size = x.shape[2], x.shape[3]
        if size not in self._sizes:
            _, height, width = self._flat("black", size).shape
            self._sizes[size] = height, width
        return self.colours(resize(x, self._sizes[size], self._mode).clamp(0, 1))


def saved_processor(model: "PreTrainedModel") -> "BaseImageProcessor | None":
    """The processor that is stored with `model`, if there is one."""
    from transformers.models.auto.image_processing_auto import AutoImageProcessor

    if not model.name_or_path:
        return None
    try:
        return AutoImageProcessor.from_pretrained(model.name_or_path)
    except OSError:
        _LOGGER.warning("%s has no image processor, so the default is used.", model.name_or_path)
        return None


# Resizing as Pillow does it


def resize(x: Tensor, size: Size, mode: str = "bilinear") -> Tensor:
    """Antialiased `interpolate` of (..., H, W), as two products of matrices.

    MPS may lack torch's own operator, and on CUDA its gradient differs from run to run.
    """
    if x.shape[-2:] == size:
        return x
    rows, columns = (
        upload(_weights(new, old, mode), x) for new, old in zip(size, x.shape[-2:], strict=True)
    )
    with full_precision(x):
        return rows @ x @ columns.T


@functools.lru_cache(64)
@torch.inference_mode(False)
def _weights(new: int, old: int, mode: str) -> Tensor:
    """(new, old): what each pixel of a row gives to each pixel of the resized row."""
    unit = torch.eye(old, dtype=torch.float32, device="cpu")[None, None]
    return interpolate(unit, (new, old), mode=mode, antialias=True)[0, 0]


def within(x: Tensor, side: int) -> Size:
    """The size of `x`, made smaller if need be so that its longer side is `side`."""
    scale = min(side / max(x.shape[-2:]), 1)
    return max(round(scale * x.shape[-2]), 1), max(round(scale * x.shape[-1]), 1)
