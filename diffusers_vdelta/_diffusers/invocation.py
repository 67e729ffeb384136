"""A call of a pipeline that can be made again, for all of its images or for some."""

import copy
import inspect
import math
import pickle
import random
import re
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from diffusers import DiffusionPipeline
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .._device import rng_snapshot
from .caller import named_arguments
from .intercept import reachable
from .parts import is_modular

# A call of a pipeline, classic or modular, that can be made a second time with the same draws.


def _state(source: object) -> tuple[bytes, Callable[[], object]] | None:
    """If `source` is a generator: its state, and a function that sets it back to that."""
    if isinstance(source, torch.Generator):
        return source.get_state().numpy().tobytes(), partial(source.set_state, source.get_state())
    if isinstance(source, np.random.Generator):
        bits = source.bit_generator
        return pickle.dumps(bits.state), partial(setattr, bits, "state", bits.state)
    if isinstance(source, np.random.RandomState):
        return pickle.dumps(source.get_state()), partial(source.set_state, source.get_state())
    if isinstance(source, random.Random) and not isinstance(source, random.SystemRandom):
        return pickle.dumps(source.getstate()), partial(source.setstate, source.getstate())
    return None


class Draws:
    """The states of the global generators, and of all that `holders` hold."""

    def __init__(self, holders: Iterable[object]):
        shared = [getattr(draw, "__self__", None) for draw in (random.random, np.random.rand)]
        sources = reachable([*holders, *shared, torch.default_generator])
        self._states = {id(one): state for one in sources if (state := _state(one))}
        self._restore_devices = rng_snapshot()

    def restore(self, other: "Draws | None" = None) -> None:
        """Leave alone those that are the same in `other`: another thread may be using them."""
        self._restore_devices()
        for key, (state, restore) in self._states.items():
            if other is None or state != other._states.get(key, (None,))[0]:
                restore()


class Invocation:
    """Call `begin`, then `run`, then `select`. `rewind` allows the first two to be repeated."""

    def __init__(
        self,
        pipe: DiffusionPipeline,
        function: Callable[..., object],
        args: tuple[object, ...],
        kwargs: Mapping[str, object],
    ):
        self._function, self._args, self._kwargs = function, args, kwargs
        self._arguments = named_arguments(function, args, kwargs)
        self._is_modular = is_modular(pipe)
        self.draws = Draws([pipe, *self._arguments.values()])
        latents = self._arguments.get("latents")  # some pipelines step these in place
        self._latents = (latents, latents.clone()) if isinstance(latents, Tensor) else None
        self._state: Any = None

    def begin(self) -> Mapping[str, object]:
        """The call's variables. Those of a modular pipeline fill up as its blocks run."""
        if not self._is_modular:
            return self._arguments
        from diffusers.modular_pipelines import PipelineState

        self._state = copy.deepcopy(self._arguments.get("state") or PipelineState())
        return self._state.values

    def run(self) -> object:
        """A modular pipeline returns its whole state, for `select` to choose from."""
        if not self._is_modular:
            return self._function(*self._args, **self._kwargs)
        state = self._state
        state.__deepcopy__ = lambda memo: state  # so that the pipeline fills this very object
        try:
            inputs = {k: v for k, v in self._kwargs.items() if k not in ("state", "output")}
            return self._function(state, **inputs)
        finally:
            del state.__deepcopy__

    def select(self, result: Any) -> object:
        """The part of `result` that a modular pipeline was asked for with `output=`."""
        output = self._arguments.get("output") if self._is_modular else None
        if output is not None and not isinstance(output, str | list | tuple):
            raise ValueError(f"output must be a name or a list of names, got {output!r}.")
        return result if output is None else result.get(output)

    def rewind(self, now: Draws | None = None) -> None:
        """Put the generators back as they were, and give the call a copy of its first latents."""
        self.draws.restore(now)
        if self._latents:
            old, new = self._latents[0], self._latents[1].clone()
            self._args = tuple(new if one is old else one for one in self._args)
            self._kwargs = {k: new if one is old else one for k, one in self._kwargs.items()}
            self._latents = new, self._latents[1]


# The batch of a pipeline's call: asking for only some of its images, and putting those back.


_COUNTS = ("num_images_per_prompt", "num_videos_per_prompt", "batch_size")
_PER_IMAGE = ("generator", "latents")
_PER_PROMPT = re.compile(
    r"(negative_)?(pooled_)?prompt(_\d|_embeds.*|_attention_mask.*)?|class_labels"
)
_PICTURES = ("image", "mask_image", "control_image")
_SHARED = re.compile(r"timesteps|sigmas|output|.*(_size|_inputs|_top_left|_layers|_indices)")


def _length(value: object) -> int | None:
    is_batch = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if is_batch else None  # type: ignore[arg-type]


def _take(batch: Any, indices: Sequence[int]) -> object:
    return [batch[i] for i in indices] if isinstance(batch, list | tuple) else batch[[*indices]]


def _may_be_batch(value: object, images: int) -> bool:
    """Whether `value`, or a part of it, has a length that could go with a batch of `images`."""
    length = _length(value) or 1
    if length > 1 and (images % length == 0 or length % images == 0):
        return True
    parts = value.values() if isinstance(value, Mapping) else value
    is_nested = isinstance(value, Mapping | list | tuple)
    return is_nested and any(_may_be_batch(part, images) for part in parts)  # type: ignore[attr-defined]


def _is_white_noise(x: Tensor) -> bool:
    """Whether the mean, and the correlation of neighbours along every axis, are zero by chance."""
    x = x.detach().float().cpu()
    x = x / x.square().mean().sqrt()
    neighbours = [x.narrow(d, 1, n - 1) * x.narrow(d, 0, n - 1) for d, n in enumerate(x.shape)]
    return all(abs(one.sum()) <= 5 * one.numel() ** 0.5 for one in (x, *neighbours))


class BatchCall:
    """The arguments of one call, from which later calls for the same images are made."""

    def __init__(
        self,
        pipe: DiffusionPipeline,
        function: Callable[..., object],
        args: tuple[object, ...],
        kwargs: Mapping[str, object],
    ):
        parameters = [*inspect.signature(function).parameters.values()][: len(args)]
        has_names = all(one.kind is one.POSITIONAL_OR_KEYWORD for one in parameters)
        self.args = () if has_names else args
        by_name = zip(parameters if has_names else (), args, strict=False)
        self._given: dict[str, Any] = {one.name: value for one, value in by_name} | dict(kwargs)
        if isinstance(latents := self._given.get("latents"), Tensor):
            self._given["latents"] = latents.detach().clone()  # some pipelines step it in place
        named = named_arguments(function, args, kwargs)
        self._counts = {name: named[name] for name in _COUNTS if isinstance(named.get(name), int)}
        # Elsewhere, a list of pictures may hold references or controls that all images share.
        controlnet = getattr(pipe, "controlnet", None)
        self._has_own_pictures = (
            "strength" in named if controlnet is None else not _is_multi(controlnet)
        )

    def whole(self) -> dict[str, Any]:
        """Keyword arguments for all images."""
        return dict(self._given)

    def narrowed(self, indices: Sequence[int], images: int) -> dict[str, Any] | None:
        """Keyword arguments for `indices` of the `images`. None if any argument leaves a doubt."""
        each = math.prod(self._counts.values())
        if self.args or not each or images % each:
            return None
        prompts, changed = images // each, dict[str, object]()
        for name, value in self._given.items():
            is_picture = name.endswith("image") and getattr(value, "ndim", 4) < 4
            length = None if is_picture else _length(value)
            is_own = name in _PICTURES and self._has_own_pictures and each == 1
            if length == images and (name in _PER_IMAGE or is_own):
                changed[name] = _take(value, indices)
            elif length == prompts > 1 and _PER_PROMPT.fullmatch(name):
                changed[name] = _take(value, [i // each for i in indices])
            elif not (is_picture or _SHARED.fullmatch(name)) and _may_be_batch(value, images):
                return None
        counts = dict.fromkeys(self._counts, 1)
        if prompts == 1:
            counts[max(self._counts, key=self._counts.__getitem__)] = len(indices)
        elif changed.keys() <= set(_PER_IMAGE):  # the size of the batch comes from elsewhere
            return None
        return self._given | changed | {k: n for k, n in counts.items() if n != self._counts[k]}


def _is_multi(controlnet: object) -> bool:
    return hasattr(controlnet, "nets")


def with_new_noise(arguments: dict[str, Any]) -> dict[str, Any]:
    """Draw `latents=` again from the call's generator, at the same scale, if it is pure noise.

    Latents that hold a picture, as from an earlier stage, are kept.
    """
    latents, generator = arguments.get("latents"), arguments.get("generator")
    if not isinstance(latents, Tensor):
        return arguments
    if not _is_white_noise(latents):
        return arguments | {"latents": latents.clone()}
    if isinstance(generator, list) and len(generator) != len(latents):
        generator = generator[0]
    noise = randn_tensor(latents.shape, generator, latents.device, latents.dtype)
    scale = latents.float().std().item()
    is_standard = abs(scale - 1) < 5 / (2 * latents.numel()) ** 0.5
    return arguments | {"latents": noise if is_standard else scale * noise}


def replace_images(whole: Any, part: Any, moves: Mapping[int, int], sizes: tuple[int, int]) -> Any:
    """A copy of the result `whole`, with its image i taken from image `moves[i]` of `part`.

    `sizes` are the numbers of images in both. Every field that has an item for each image follows:
    the pictures, the safety checker's verdicts, a video's sound.
    """
    if isinstance(whole, tuple):
        fields = [replace_images(*pair, moves, sizes) for pair in zip(whole, part, strict=True)]
        return getattr(whole, "_make", tuple)(fields)
    if isinstance(whole, list | Tensor | np.ndarray):
        if (_length(whole), _length(part)) != sizes or _shape(whole) != _shape(part):
            return whole
        whole = whole.clone() if isinstance(whole, Tensor) else whole.copy()
        for i, j in moves.items():
            whole[i] = part[j]
    elif isinstance(whole, MutableMapping) and isinstance(part, Mapping):
        whole = copy.copy(whole)
        for key in whole.keys() & part.keys():
            whole[key] = replace_images(whole[key], part[key], moves, sizes)
    elif any(hasattr(whole, name) for name in ("images", "frames", "videos", "kwargs_mapping")):
        whole = copy.copy(whole)
        vars(whole).update(replace_images(vars(whole), vars(part), moves, sizes))
    return whole


def _shape(batch: object) -> tuple[int, ...]:
    return tuple(getattr(batch, "shape", ()))[1:]
