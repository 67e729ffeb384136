"""What this package needs of a pipeline, a VAE and a scheduler.

diffusers has no one base class for any of them: modular pipelines, compiled models and schedulers
from other libraries only have the same attributes.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

Config = Mapping[str, Any]
"""A component's `config`. Its values are JSON, of a type that depends on the key."""

Variables = Mapping[str, Any]
"""The arguments or the local variables of a call, by name."""


class Pipeline(Protocol):
    """A `DiffusionPipeline` or a `ModularPipeline`. `_pipelines/parts.py` finds its components."""

    config: Config
    __call__: Callable[..., object]


class Autoencoder(Protocol):
    """A `torch.nn.Module` between images and latents."""

    config: Config
    dtype: torch.dtype
    device: torch.device
    encode: Callable[..., object]
    decode: Callable[..., object]

    def modules(self) -> Iterator[torch.nn.Module]: ...


class Scheduler(Protocol):
    config: Config
    timesteps: Tensor
    set_timesteps: Callable[..., None]
    step: Callable[..., object]
