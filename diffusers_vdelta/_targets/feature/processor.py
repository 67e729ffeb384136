"""A transformers image processor, done again in torch so that it has a gradient."""

import logging
from typing import TYPE_CHECKING

import torch
from PIL import Image
from torch import Tensor

from ..._device import upload
from .resize import Size, resize

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedModel

_LOGGER = logging.getLogger("diffusers_vdelta")
# Models that use another's processor.
_BORROWED = {"UperNet": "Segformer", "Data2VecVision": "Beit", "MobileViTV2": "MobileViT"}
_FIXED_SIZE = ("Beit", "DPT")  # their position embeddings are made for config.image_size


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


def default_processor(model: "PreTrainedModel") -> "BaseImageProcessor":
    import transformers

    family = type(model.config).__name__.removesuffix("Config")
    family = _BORROWED.get(family, family)
    name = f"{family}ImageProcessor"
    cls = getattr(transformers, f"{name}Pil", None) or getattr(transformers, name, None)
    if cls is None:
        raise ValueError(f"Found no image processor for {type(model).__name__}. Pass processor=.")
    if family not in _FIXED_SIZE:
        return cls()
    side = model.config.image_size
    return cls(size={"height": side, "width": side}, do_center_crop=False)


class Preprocess:
    """The size and the colours are read off what `processor` makes of flat pictures, so it does
    not matter which of its options it honours. MobileViT's gives BGR, and never normalises.

    Where the processor would crop or pad, the whole picture is resized: all of it has to count.
    """

    def __init__(self, processor: "BaseImageProcessor"):
        self._processor, self._sizes = processor, dict[Size, Size]()
        self._mode = (
            "bicubic"
            if getattr(processor, "resample", 0) == Image.Resampling.BICUBIC
            else "bilinear"
        )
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
