"""A call of a pipeline, classic or modular, that can be made a second time with the same draws."""

import copy
import pickle
import random
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from diffusers import DiffusionPipeline
from torch import Tensor

from .._device import rng_snapshot
from .intercept import reachable
from .parts import is_modular
from .watch import named_arguments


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
