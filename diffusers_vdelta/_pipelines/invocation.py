"""A call of a pipeline, classic or modular, that can be made a second time with the same draws."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .parts import is_modular
from .watch import named_arguments


def _generators(given: Any) -> list[torch.Generator]:
    """Those that the call may draw from."""
    found = [torch.default_generator, *torch.cuda.default_generators]
    found += given if isinstance(given, list | tuple) else [given]
    return [one for one in found if isinstance(one, torch.Generator)]


class Invocation:
    def __init__(self, pipe: Any, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]):
        self._function, self._args, self._kwargs = function, args, kwargs
        self._arguments, self._is_modular = (
            named_arguments(function, args, kwargs),
            is_modular(pipe),
        )
        self._draws = [(g, g.get_state()) for g in _generators(self._arguments.get("generator"))]
        latents = self._arguments.get("latents")  # some pipelines step these in place
        self._latents = (latents, latents.detach().clone()) if isinstance(latents, Tensor) else None
        self._state: Any = None

    def begin(self) -> Mapping[str, Any]:
        """The call's variables. Those of a modular pipeline fill up as its blocks run."""
        if not self._is_modular:
            return self._arguments
        from diffusers.modular_pipelines import PipelineState

        self._state = copy.deepcopy(self._arguments.get("state") or PipelineState())
        return self._state.values

    def run(self) -> Any:
        """A modular pipeline returns its whole state, for `select` to choose from."""
        if not self._is_modular:
            return self._function(*self._args, **self._kwargs)
        state = self._state
        state.__deepcopy__ = lambda memo: state  # it is a copy already, and the one that we see
        try:
            inputs = {k: v for k, v in self._kwargs.items() if k not in ("state", "output")}
            return self._function(state, **inputs)
        finally:
            del state.__deepcopy__

    def select(self, result: Any) -> Any:
        output = self._arguments.get("output") if self._is_modular else None
        if output is not None and not isinstance(output, str | list | tuple):
            raise ValueError(f"output must be a name or a list of names, got {output!r}.")
        return result if output is None else result.get(output)

    def rewind(self) -> None:
        for generator, state in self._draws:
            generator.set_state(state)
        if self._latents and not torch.equal(*self._latents):
            self._latents[0].detach().copy_(self._latents[1])
