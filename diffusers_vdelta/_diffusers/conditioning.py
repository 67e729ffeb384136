"""Whether all samples of a batch are conditioned alike, so that any can take another's place.

Resampling cannot reorder what a pipeline holds for each image. That is found among its locals, as
a value whose rows differ. At the first step, the arguments of the call and the usual names are
judged. Any other value may follow from the noise, and counts if the second step finds it unchanged.
"""

import inspect
import re
from collections.abc import Iterator, Mapping
from numbers import Real

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .parts import CallInfo

_USUAL = re.compile(
    r"class_labels|mask|.*embed(ding)?s|.*(control|init|masked|original)_image|.*image_latents"
    r"|adapter_input"
)
# Noise, and values whose first axis is not the batch. IF adds noise to `upscaled`.
_IGNORED = re.compile(
    r"latents(_outputs)?|(.*_)?noise|upscaled|.*(timesteps|sigmas|_ids|_llama3)"
    r"|.*(rotary|freqs).*|ip_adapter_masks"
)
# Lists of numbers that are settings, as one for each ControlNet.
_SETTINGS = re.compile(r"control|adapter|edit|size|top_left|layers|indices")
_STACKED = 4  # guidance stacks at most so many batches


def _tensors(name: str, value: object, images: int) -> Iterator[tuple[str, Tensor]]:
    """The tensors in `value` that may have a row for each image, with a path to each."""
    own = name.rpartition(".")[2]
    if _IGNORED.fullmatch(own):
        return
    if isinstance(value, Tensor):
        is_one_picture = own.endswith("image") and value.ndim < 4
        if value.ndim and value.numel() and not (is_one_picture or value.is_meta):
            yield name, value.detach()
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from _tensors(f"{name}.{key}", part, images)
    # An IP-Adapter's lists have an item for each adapter, and become `image_embeds`.
    elif isinstance(value, list | tuple) and value and not own.startswith("ip_adapter"):
        if all(isinstance(one, Real) for one in value):
            if isinstance(value, list) and len(value) == images and not _SETTINGS.search(own):
                yield name, torch.tensor([float(one) for one in value])
        elif own.endswith("prompt_embeds") and all(getattr(x, "ndim", 0) == 2 for x in value):
            yield name, pad_sequence([x.flatten() for x in value], batch_first=True)  # as Z-Image
        else:
            for i, part in enumerate(value):
                found = _tensors(name, part, images)
                yield from ((f"{path}[{i}]", x) for path, x in found)


def _differs(x: Tensor, images: int) -> bool:
    if len(x) % images == 0 and len(x) <= _STACKED * images:
        rows = x.unflatten(0, (-1, images))
    elif images % len(x) == 0 and x.ndim == 4:  # pictures, which the pipeline repeats
        rows = x[None]
    else:
        return False
    if x.ndim == 1 or not x.is_floating_point():
        return bool((rows != rows[:, :1]).any())
    rows = rows.float().nan_to_num(0, 1, -1)
    level = min(rows.abs().mean().item(), 1)
    return not torch.allclose(rows, rows[:, :1], rtol=1e-2, atol=1e-2 * level)


def _is_scaled(x: Tensor, sample: Tensor) -> bool:
    if x.shape != sample.shape:
        return False
    pair = x.to(sample.device).flatten().float(), sample.flatten().float()
    return bool(torch.cosine_similarity(*pair, dim=0) > 0.9999)


def _refusal(name: str) -> ValueError:
    return ValueError(
        f"The samples differ in {name}, so one cannot take another's place. Give all the same "
        "prompt, class label, pictures and other inputs, as with num_images_per_prompt."
    )


class Conditioning:
    """Raises if the samples are unlike. Make it at the first step, and check again at the next."""

    def __init__(self, caller: CallInfo, sample: Tensor, images: int):
        self._images, self._doubtful = images, dict[str, Tensor]()
        variables = caller.variables
        arguments = inspect.signature(caller.pipe.__call__).parameters if caller.pipe else ()
        for name, value in variables.items():
            if name.endswith("image_latents") and "masked_image" in variables:
                continue  # a VAE's draws differ for one picture, so the pictures are judged
            is_input = name in arguments or _USUAL.fullmatch(name)
            for path, x in _tensors(name, value, images):
                if _differs(x, images) and not _is_scaled(x, sample):
                    if is_input:
                        raise _refusal(path)
                    if x.ndim > 1 or not x.is_floating_point():  # not a weight for each step
                        self._doubtful[path] = x.clone()

    def check_again(self, caller: CallInfo) -> None:
        for name, value in caller.variables.items():
            for path, x in _tensors(name, value, self._images):
                if path in self._doubtful and torch.equal(x, self._doubtful[path]):
                    raise _refusal(path)
