"""A call of a pipeline, classic or modular, that can be made a second time with the same draws."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from diffusers import DiffusionPipeline
from torch import Tensor

from .._device import rng_snapshot
from .parts import is_modular
from .watch import named_arguments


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
        given = self._arguments.get("generator")
        generators = given if isinstance(given, list | tuple) else [given]
        self._draws = [(g, g.get_state()) for g in generators if isinstance(g, torch.Generator)]
        self._restore_global_draws = rng_snapshot()
        latents = self._arguments.get("latents")  # some pipelines step these in place
        self._latents = (latents, latents.detach().clone()) if isinstance(latents, Tensor) else None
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

    def rewind(self) -> None:
        """Put the generators and the given latents back as they were before the call."""
        self._restore_global_draws()
        for generator, state in self._draws:
            generator.set_state(state)
        if self._latents and not torch.equal(*self._latents):
            self._latents[0].detach().copy_(self._latents[1])
