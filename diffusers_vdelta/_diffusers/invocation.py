"""A call of a pipeline that can be made again: with the same draws, or with new noise for some of
its images."""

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
from .intercept import Call, reachable
from .parts import Variables, is_modular, named_arguments

# The arguments of diffusers' pipelines, by what they have an item for.
_COUNTS = ("num_images_per_prompt", "num_videos_per_prompt", "batch_size")
_PER_IMAGE = ("generator", "latents")
_PER_PROMPT = re.compile(
    r"(negative_)?(pooled_)?prompt(_\d|_embeds.*|_attention_mask.*)?|class_labels"
)
_PICTURES = ("image", "mask_image", "control_image")
_SHARED = re.compile(r"timesteps|sigmas|output|.*(_size|_inputs|_top_left|_layers|_indices)")


class Invocation:
    """One call of a pipeline, classic or modular. Make it just before it is to `run`.

    Attributes:
        variables: its arguments. Those of a modular pipeline fill up as its blocks run.
        draws: the generators' states before it.
    """

    def __init__(
        self, pipe: DiffusionPipeline, function: Call, args: Sequence[object], kwargs: Variables
    ):
        self.pipe, self._function, self._args, self._kwargs = pipe, function, args, kwargs
        self.variables = self._arguments = named_arguments(function, args, kwargs)
        self.draws = self.draws_now()
        latents = self._arguments.get("latents")  # some pipelines step these in place
        self._latents = latents.clone() if isinstance(latents, Tensor) else None
        self._state = None
        if is_modular(pipe):
            from diffusers.modular_pipelines import PipelineState

            self._state = copy.deepcopy(self._arguments.get("state") or PipelineState())
            self.variables = self._state.values

    def draws_now(self) -> "Draws":
        return Draws([self.pipe, *self._arguments.values()])

    def run(self) -> object:
        """A modular pipeline returns its whole state, for `select` to choose from."""
        if (state := self._state) is None:
            return self._function(*self._args, **self._kwargs)
        state.__deepcopy__ = lambda memo: state  # so that the pipeline fills this very object
        try:
            inputs = {k: v for k, v in self._kwargs.items() if k not in ("state", "output")}
            return self._function(state, **inputs)
        finally:
            del state.__deepcopy__

    def select(self, result: Any) -> object:
        """The part of `result` that a modular pipeline was asked for with `output=`."""
        output = None if self._state is None else self._arguments.get("output")
        if output is not None and not isinstance(output, str | list | tuple):
            raise ValueError(f"output must be a name or a list of names, got {output!r}.")
        return result if output is None else result.get(output)

    def again(self, now: "Draws | None" = None) -> "Invocation":
        """The same call, with the generators put back as they were before it."""
        self.draws.restore(now)
        return Invocation(self.pipe, self._function, *self._as_given())

    def retry(self, indices: Sequence[int], images: int) -> tuple["Invocation", Sequence[int]]:
        """A call with new noise for `indices` of the `images`, and the indices that it samples.

        Those are all of them if the call cannot be narrowed.
        """
        args, kwargs = self._by_name()
        if len(indices) < images and (narrowed := self.narrowed(indices, images)):
            kwargs = narrowed
        else:
            indices = range(images)
        return Invocation(self.pipe, self._function, args, with_new_noise(kwargs)), indices

    def narrowed(self, indices: Sequence[int], images: int) -> Variables | None:
        """Keyword arguments for `indices` of the `images`. None if any argument leaves a doubt."""
        (args, given), named = self._by_name(), self._arguments
        counts = {name: named[name] for name in _COUNTS if isinstance(named.get(name), int)}
        each = math.prod(counts.values())
        if args or not each or images % each:
            return None
        # Elsewhere, a list of pictures may hold references or controls that all images share.
        controlnet = getattr(self.pipe, "controlnet", None)
        has_own = "strength" in named if controlnet is None else not hasattr(controlnet, "nets")

        prompts, changed = images // each, dict[str, object]()
        for name, value in given.items():
            is_picture = name.endswith("image") and getattr(value, "ndim", 4) < 4
            length = None if is_picture else _length(value)
            is_own = name in _PICTURES and has_own and each == 1
            if length == images and (name in _PER_IMAGE or is_own):
                changed[name] = _take(value, indices)
            elif length == prompts > 1 and _PER_PROMPT.fullmatch(name):
                changed[name] = _take(value, [i // each for i in indices])
            elif not (is_picture or _SHARED.fullmatch(name)) and _may_be_batch(value, images):
                return None

        new_counts = dict.fromkeys(counts, 1)
        if prompts == 1:
            new_counts[max(counts, key=counts.__getitem__)] = len(indices)
        elif changed.keys() <= set(_PER_IMAGE):  # the size of the batch comes from elsewhere
            return None
        return {**given, **changed} | {k: n for k, n in new_counts.items() if n != counts[k]}

    def _as_given(self) -> tuple[Sequence[object], Variables]:
        """The arguments, with a copy of the latents as they were before the call."""
        if self._latents is None:
            return self._args, self._kwargs
        old, new = self._arguments["latents"], self._latents.clone()
        args = [new if one is old else one for one in self._args]
        return args, {name: new if one is old else one for name, one in self._kwargs.items()}

    def _by_name(self) -> tuple[Sequence[object], Variables]:
        """`_as_given`, with the positional arguments as keywords if the function allows that."""
        args, kwargs = self._as_given()
        parameters = [*inspect.signature(self._function).parameters.values()][: len(args)]
        if any(one.kind is not one.POSITIONAL_OR_KEYWORD for one in parameters):
            return args, kwargs
        names = [one.name for one in parameters]
        return (), {**dict(zip(names, args, strict=True)), **kwargs}


# Random draws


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


# Batches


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


def with_new_noise(arguments: Variables) -> Variables:
    """Draw `latents=` again from the call's generator, at the same scale, if it is pure noise.

    Latents that hold a picture, as from an earlier stage, are kept.
    """
    latents, generator = arguments.get("latents"), arguments.get("generator")
    if not isinstance(latents, Tensor) or not _is_white_noise(latents):
        return arguments
    if isinstance(generator, list) and len(generator) != len(latents):
        generator = generator[0]
    noise = randn_tensor(latents.shape, generator, latents.device, latents.dtype)
    scale = latents.float().std().item()
    is_standard = abs(scale - 1) < 5 / (2 * latents.numel()) ** 0.5
    return {**arguments, "latents": noise if is_standard else scale * noise}


def _is_white_noise(x: Tensor) -> bool:
    """Whether the mean, and the correlation of neighbours along every axis, are zero by chance."""
    x = x.detach().float().cpu()
    x = x / x.square().mean().sqrt()
    neighbours = [x.narrow(d, 1, n - 1) * x.narrow(d, 0, n - 1) for d, n in enumerate(x.shape)]
    return all(abs(one.sum()) <= 5 * one.numel() ** 0.5 for one in (x, *neighbours))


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
